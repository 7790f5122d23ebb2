//! Takes a request through its steps: decode, deliver, report.

use super::decode::{DecodedRequest, decode};
use super::errors;
use super::fan_out::{FanOut, Sender};
use super::report::{Delivery, Report};
use super::request::{Destination, EventsRequest};
use crate::error::{Code, Error, Result};
use crate::feeds::{Feed, FeedStats};
use crate::ingest::{self, Decoded, Reason, Warning};
use crate::limits::{Reservation, blocking};
use crate::registry::{Request, Write};
use crate::service::caller::Caller;

impl Caller {
    /// Writes a request's events, and makes the reply `R` from what became of them.
    ///
    /// The request is borrowed because it is large, and each nested future would copy it.
    pub(crate) async fn write_events<R: From<Report>>(
        &self,
        request: &mut EventsRequest<'_>,
    ) -> Result<R> {
        let destination = request.destination;
        match self.decode_and_deliver(request).await {
            Ok(report) => Ok(report.into()),
            Err(error) => {
                if let Some(feed) = destination.feed() {
                    self.note_feed_error(feed, &error);
                }
                Err(errors::for_sender(destination, error))
            }
        }
    }

    /// Shows in `/v1/feeds` why a request to `feed` was rejected.
    pub(crate) fn note_feed_error(&self, feed: &Feed, error: &Error) {
        if error.code != Code::Forbidden {
            self.update_feed_stats(feed, |stats| stats.set_last_error(&error.detail));
        }
    }

    /// A token that can write to none of a feed's sketches leaves no trace in its statistics.
    fn update_feed_stats(&self, feed: &Feed, change: impl FnOnce(&mut FeedStats)) {
        if feed.count_rules().iter().any(|count| self.reaches(&count.sketch)) {
            self.service.feed_stats.update(feed, change);
        }
    }

    async fn decode_and_deliver(&self, request: &mut EventsRequest<'_>) -> Result<Report> {
        let destination = request.destination;
        if let Destination::Sketch(name) = destination {
            self.check_access(name)?;
        }
        request.idempotency.check_key()?;
        let if_generations = std::mem::take(&mut request.if_generations);
        if !if_generations.is_empty() {
            self.check_upgraded("if_generation")?;
        }
        let skip_invalid = request.options.records.skip_invalid;
        let are_skips_expected = request.options.records.skip_missing && !skip_invalid;

        let expected_bytes = request.expected_fan_out_bytes();
        let mut turn = self.service.budget.fan_out_turn(request.body.len(), expected_bytes).await?;
        let cost = request.cost();
        let DecodedRequest { mut decoded, input_warnings, identity, body_hash, memory } =
            blocking::run(cost, || decode(&self.service.budget, request)).await?;
        let records = decoded.records();
        let has_fields = decoded.doubts.records > 0;
        let report = move |skips, delivery| Report {
            records,
            has_fields,
            skips,
            are_skips_expected,
            input_warnings,
            delivery,
        };

        if let Destination::Sketch(name) = destination {
            let sender = Sender {
                caller: self,
                destination,
                identity,
                if_generations: &if_generations,
                skip_invalid,
            };
            let delivery = deliver_to_sketch(sender, name, &mut decoded, memory).await?;
            return self.record(destination, report(decoded.skips, delivery));
        }
        if let Some(turn) = &mut turn {
            turn.shrink_to(memory.amount());
        }
        let batches = decoded.by_sketch.take().unwrap_or_default().batches;
        let caller = self.clone();
        let feed_name = destination.feed().map(|feed| feed.config.name.clone());
        // A task of its own sees the request through, even if the sender hangs up.
        let fan_out = tokio::spawn(async move {
            let feed = feed_name.map(|name| caller.feed(&name)).transpose()?;
            let destination = feed.map_or(Destination::NamedSketches, Destination::Feed);
            let sender = Sender {
                caller: &caller,
                destination,
                identity,
                if_generations: &if_generations,
                skip_invalid,
            };
            let delivery = FanOut::new(sender, body_hash, memory).deliver(batches).await;
            drop(turn);
            caller.record(destination, report(decoded.skips, delivery))
        });
        fan_out.await.unwrap_or_else(|_| Err(Error::interrupted()))
    }

    /// Records a report in the metrics and the feed's statistics. It fails if the delivery did.
    fn record(&self, destination: Destination<'_>, mut report: Report) -> Result<Report> {
        let failure = report.delivery.failure.take();
        // The records of a failed request will come again, and are counted when they succeed.
        let is_new = failure.is_none() && !report.delivery.is_duplicate();
        let skips = report.all_skips();
        if let Some(feed) = destination.feed() {
            self.update_feed_stats(feed, |stats| {
                // Only what a user has configured can be a mistake.
                report
                    .input_warnings
                    .retain(|it| !feed.is_built_in || it.doubted_values().is_none());
                stats.forgive_fields_seen_before(
                    feed,
                    report.has_fields,
                    &mut report.input_warnings,
                );
                let delivery = &report.delivery;
                stats.events += delivery.newly_accepted;
                stats.late += delivery.newly_late;
                if is_new {
                    stats.add_records(report.records, delivery.overflowed, &skips);
                    stats.set_problems(report.first_skip(), report.doubts());
                } else if failure.is_none() {
                    stats.duplicates += 1;
                }
            });
        }
        if is_new {
            self.service.metrics.count_skips(destination.name(), &skips);
            self.service.metrics.count_doubts(destination.name(), &report.input_warnings);
        }
        // These warnings quote the feed's settings, which are no tenant's business.
        if destination.feed().is_some_and(|feed| !self.covers_feed(feed)) {
            report.input_warnings.retain(|it| matches!(it, Warning::AllSkipped(_)));
        }
        failure.map_or(Ok(report), Err)
    }
}

/// The fast path: one write, which takes over the decoder's reservation. The events that the
/// sketch skips are added to `decoded.skips`, with their position in the body.
async fn deliver_to_sketch(
    sender: Sender<'_>,
    name: &str,
    decoded: &mut Decoded,
    mut memory: Reservation,
) -> Result<Delivery> {
    let batch = std::mem::take(&mut decoded.batch);
    memory.resize(Request::batch_bytes(&batch))?;
    let skipped = decoded.skips.total() as u32;
    let Sender { caller, identity, if_generations, skip_invalid, .. } = sender;
    let write = Write::Events {
        batch,
        skipped,
        skip_invalid,
        create: caller.auto_spec(name),
        if_generation: if_generations.get(name).copied(),
    };
    let result = caller.write_batch(name, Request { write, identity, memory }).await;

    let position_of = |error: &Error| error.index.map(|entry| decoded.position(entry));
    let mut written = result.map_err(|error| {
        let position = position_of(&error);
        error.at(position)
    })?;
    if let Some(rejection) = written.rejection.take() {
        let position = position_of(&rejection);
        let cause = ingest::Error::of_record(Reason::Rejected, rejection.detail);
        let rejected = written.outcome.skipped.saturating_sub(skipped);
        decoded.skips.add(rejected.into(), ingest::Error { position, ..cause });
    }
    Ok(Delivery::of_one(written))
}
