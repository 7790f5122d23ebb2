//! Writing records to a feed, and entries that each name their sketch.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use xxhash_rust::xxh3::xxh3_128;

use super::deliver::{Courier, Delivery};
use super::{Acknowledgement, Caller, Target};
use crate::error::{Code, Error, Result};
use crate::feeds::{Feed, Retries};
use crate::ingest::otlp::{Export, Signal};
use crate::ingest::{self, Decoded, Grant, NameTemplate, Options, Route, quote};
use crate::limits::{Pool, Reservation, blocking};
use crate::registry::{Identity, Key};

/// What a feed did with some records; a repeat is told the same.
#[derive(Debug, Default, Serialize, serde::Deserialize, utoipa::ToSchema)]
pub(crate) struct Fed {
    /// Records read, skipped ones included.
    pub(crate) records: u64,
    /// Events applied, over all the counts.
    pub(crate) events: u64,
    /// Records that were bad for one count or more, and events that a sketch would not take.
    pub(crate) skipped: u64,
    /// Events older than their window's span, which were not applied.
    pub(crate) late: u64,
    /// Whether every sketch had seen this request before, so that nothing was applied now.
    pub(crate) duplicate: bool,
    /// What the sketches have to say. Absent when there is nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
    /// Why the first was skipped.
    #[serde(skip)]
    pub(crate) cause: Option<String>,
    /// The records that were skipped, and those whose events were lost by the count that lost most.
    #[serde(skip)]
    pub(crate) rejected: u64,
}

/// A body's events, and their memory.
struct Sorted {
    decoded: Decoded,
    /// What the audit found, if every record was skipped.
    verdict: Option<String>,
    body_hash: u128,
    _memory: Arc<Mutex<Reservation>>,
}

impl Caller {
    pub(crate) fn feed(&self, name: &str) -> Result<&Feed> {
        self.rules.feeds.0.get(name).ok_or_else(|| {
            Code::FeedNotFound.because(format!(
                "there is no feed {}; add it to the configuration, as [[feeds]]",
                quote(name)
            ))
        })
    }

    /// `target` names the feed, and `options` are its own with the body's format.
    pub(crate) async fn write_feed(
        &self,
        target: Target<'_>,
        body: Bytes,
        options: Options,
    ) -> Result<Fed> {
        let sorted = self.sort(&body, options, None).await;
        drop(body);
        self.finish_feed(target, sorted).await
    }

    pub(crate) async fn write_otlp(
        &self,
        signal: Signal,
        target: Target<'_>,
        body: Bytes,
        is_json: bool,
    ) -> Result<Fed> {
        let export = Export { signal, is_json, body: &body };
        let sorted =
            self.sort(&body, self.feed(signal.feed())?.options.clone(), Some(export)).await;
        drop(body);
        self.finish_feed(Target { name: signal.feed(), ..target }, sorted).await
    }

    /// Writes entries that each name their `sketch`.
    pub(crate) async fn write_named(
        &self,
        target: Target<'_>,
        body: Bytes,
        mut options: Options,
    ) -> Result<Acknowledgement> {
        target.check_key()?;
        let route = Route {
            sketch: NameTemplate::field("sketch"),
            count: std::mem::take(&mut options.records.count),
        };
        options.records.routes = Some([route].into());
        let skip_invalid = options.records.skip_invalid;
        let Sorted { decoded, body_hash, _memory, .. } = self.sort(&body, options, None).await?;
        drop(body);
        let key = target.key.map(|key| Key::new(key, "named events", &body_hash.to_le_bytes()));
        let courier = self.courier(None, Identity { key, sequence: target.sequence }, skip_invalid);
        let delivery = courier.deliver(decoded.routed.unwrap_or_default().groups).await;
        let duplicate = delivery.is_duplicate();
        let Delivery {
            accepted,
            late,
            skips: unapplied,
            refused,
            mut warnings,
            refusal,
            failure,
            written,
            ..
        } = delivery;
        if let Some(error) = failure.or(refusal.filter(|_| written.is_empty() && !skip_invalid)) {
            return Err(error);
        }
        let mut skips = decoded.skips;
        warnings.extend(skips.sentence());
        skips.absorb(unapplied);
        if !duplicate {
            self.service.metrics.skipped("/v1/events", &skips);
        }
        Ok(Acknowledgement {
            accepted: accepted as u32,
            skipped: skips.total() as u32,
            late: late as u32,
            duplicate,
            refused,
            warnings,
        })
    }

    fn courier<'a>(
        &'a self,
        feed: Option<&'a Feed>,
        identity: Identity,
        skip_invalid: bool,
    ) -> Courier<'a> {
        Courier { caller: self, feed, identity, skip_invalid, delivery: Delivery::default() }
    }

    async fn sort(
        &self,
        body: &[u8],
        mut options: Options,
        export: Option<Export<'_>>,
    ) -> Result<Sorted> {
        let budget = &self.service.budget;
        let (memory, refusal) =
            (Arc::new(Mutex::new(budget.nothing(Pool::Requests))), Arc::new(Mutex::new(None)));
        let grant = {
            let (memory, refusal) = (memory.clone(), refusal.clone());
            move |bytes| {
                memory.lock().grow(bytes).map_err(|error| *refusal.lock() = Some(error)).is_ok()
            }
        };
        options.records.grant = Some(Grant(Arc::new(grant)));
        let decode = || {
            let bound =
                export.map_or_else(|| ingest::memory_bound(body, &options), Export::memory_bound);
            memory.lock().grow(bound)?;
            let decoded = match export {
                Some(export) => export.decode(&options.records).map(|decoded| (decoded, None)),
                None => ingest::decode_audited(body, &options, None),
            };
            let (decoded, audit) =
                decoded.map_err(|error| refusal.lock().take().unwrap_or(error.into()))?;
            Ok((decoded, audit.and_then(|it| it.nothing_matched()), xxh3_128(body)))
        };
        let decoded = blocking::run(options.cost(body.len()), decode).await;
        let held = body.len() + memory.lock().amount();
        let (decoded, verdict, body_hash) =
            decoded.map_err(|error: Error| budget.blame(error, held))?;
        Ok(Sorted { decoded, verdict, body_hash, _memory: memory })
    }

    async fn finish_feed(&self, target: Target<'_>, sorted: Result<Sorted>) -> Result<Fed> {
        let fed = self.deliver_feed(target, sorted).await.map_err(|error| match error.code {
            // Every shipper retries a 503, and some drop the records at any other status.
            Code::DiskFull | Code::SketchBusy | Code::Internal => {
                Error { code: Code::Unavailable, ..error }
            }
            _ => error,
        });
        fed.inspect_err(|error| {
            self.service.feed_stats.update(target.name, |stats| stats.note_error(&error.detail))
        })
    }

    async fn deliver_feed(&self, target: Target<'_>, sorted: Result<Sorted>) -> Result<Fed> {
        target.check_key()?;
        let (feed, Sorted { decoded, verdict, body_hash, _memory }) =
            (self.feed(target.name)?, sorted?);
        let body_hash = body_hash.to_le_bytes();
        let by_body = feed.config.retries == Some(Retries::Body) && target.sequence.is_none();
        // Two feeds may fill one sketch from the same sender.
        let key = target
            .key
            .or(by_body.then_some(&body_hash))
            .map(|key| [target.name.as_bytes(), b"/", key].concat());
        let identity = Identity {
            key: key.map(|key| Key::new(&key, "feed", &body_hash)),
            sequence: target.sequence.map(|sequence| sequence.within(target.name)),
        };
        let (records, mut skips) = (decoded.records(), decoded.skips);
        let courier = self.courier(Some(feed), identity, feed.options.records.skip_invalid);
        let delivery = courier.deliver(decoded.routed.unwrap_or_default().groups).await;
        let duplicate = delivery.is_duplicate();
        let rejected = records.min(skips.total() + delivery.lost.iter().max().unwrap_or(&0));
        let Delivery {
            accepted,
            late,
            fresh,
            overflowed,
            skips: refused,
            mut warnings,
            failure,
            ..
        } = delivery;
        skips.absorb(refused);
        let cause = skips
            .first
            .as_ref()
            .map(|first| verdict.map_or(first.to_string(), |it| format!("{it} ({first})")));
        if accepted + late == 0 && warnings.is_empty() {
            warnings.extend(cause.iter().map(|cause| format!("Nothing was counted: {cause}")));
        }
        let is_new = failure.is_none() && !duplicate;
        self.service.feed_stats.update(target.name, |stats| {
            stats.events += fresh[0];
            stats.late += fresh[1];
            stats.duplicates += u64::from(duplicate && failure.is_none());
            if is_new {
                stats.note_records(records, overflowed, &skips);
                cause.iter().for_each(|cause| stats.note_error(cause));
            }
        });
        if is_new {
            self.service.metrics.skipped(target.name, &skips);
        }
        failure.map_or(
            Ok(Fed {
                records,
                events: accepted,
                skipped: skips.total(),
                late,
                duplicate,
                warnings,
                cause,
                rejected,
            }),
            Err,
        )
    }
}
