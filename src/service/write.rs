//! The operations that change a sketch.

use bytes::Bytes;
use serde::Serialize;

use super::Caller;
use super::read::check_count;
use crate::error::{Code, Result};
use crate::ingest::{self, Options};
use crate::limits::{Pool, Reservation, blocking};
use crate::registry::{Description, Key, Outcome, Request, Write, Written};
use crate::sketch::{Batch, Spec};

const MAX_KEY_BYTES: usize = 255;
/// The compression ratio that we assume when deciding whether unpacking is blocking work.
const EXPECTED_RATIO: usize = 64;

/// The sketch that a write is for, and the write's idempotency key.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Target<'a> {
    pub(crate) name: &'a str,
    pub(crate) key: Option<&'a [u8]>,
}

impl Target<'_> {
    fn key_for(&self, operation: &str, request: &[u8]) -> Option<Key> {
        self.key.map(|key| Key::new(key, operation, request))
    }
}

/// What a batch did; a repeat is told the same.
#[derive(Debug, Serialize, utoipa::ToSchema)]
#[schema(as = Outcome)]
pub(crate) struct Acknowledgement {
    /// Entries applied.
    pub(crate) accepted: u32,
    /// Records left out by `on_missing=skip`.
    pub(crate) skipped: u32,
    /// Entries older than the window's span, which were not applied.
    pub(crate) late: u32,
    /// Whether this idempotency key was seen before, so that nothing was applied now.
    pub(crate) duplicate: bool,
    /// What the sender should know beyond the numbers. Absent when there is nothing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
}

/// A sketch after a write.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub(crate) struct Changed {
    #[serde(flatten)]
    #[schema(value_type = Description)]
    pub(crate) sketch: Box<Description>,
    /// Whether this write created the sketch.
    pub(crate) created: bool,
    /// Whether this idempotency key was seen before, so that nothing was applied now.
    pub(crate) duplicate: bool,
}

impl Caller {
    /// Undoes a `Content-Encoding`, within `limit` and the memory budget.
    pub(crate) async fn decompress(
        &self,
        body: Bytes,
        encoding: &str,
        limit: usize,
    ) -> Result<Bytes> {
        let mut memory = self.service.budget.nothing(Pool::Requests);
        let mut refusal = None;
        let mut reserve = |extra| memory.grow(extra).map_err(|error| refusal = Some(error)).is_ok();
        let cost = body.len().saturating_mul(EXPECTED_RATIO);
        match blocking::run(cost, || ingest::decompress(&body, encoding, limit, &mut reserve)).await
        {
            Ok(bytes) => Ok(memory.attach(bytes)),
            Err(error) => Err(refusal.unwrap_or_else(|| error.into())),
        }
    }

    /// Decodes a body, and writes it as one batch.
    pub(crate) async fn write_body(
        &self,
        target: Target<'_>,
        body: Bytes,
        options: &Options,
    ) -> Result<Acknowledgement> {
        let mut memory = self.begin_write(target)?;
        let decode = || {
            memory.grow(ingest::memory_bound(&body, options))?;
            Result::<_>::Ok(ingest::decode(&body, options)?)
        };
        let mut decoded = blocking::run(body.len(), decode).await?;
        drop(body);
        let batch = std::mem::take(&mut decoded.batch);
        self.write_batch(target, batch, decoded.skipped as u32, memory).await.map_err(|error| {
            let position = error.index.map(|entry| decoded.position(entry));
            error.at(position)
        })
    }

    /// Writes a decoded batch. `memory` is what the caller reserved to decode it, and `skipped`
    /// counts the records that it left out.
    pub(crate) async fn write_batch(
        &self,
        target: Target<'_>,
        batch: Batch,
        skipped: u32,
        mut memory: Reservation,
    ) -> Result<Acknowledgement> {
        self.check_target(target)?;
        memory.resize(Request::batch_bytes(&batch))?;
        let key = match target.key {
            Some(key) => {
                Some(blocking::run(batch.memory_bytes(), || Key::for_batch(key, &batch)).await)
            }
            None => None,
        };
        let policy = &self.service.policy;
        let create = policy.auto_create.then(|| policy.templates.spec_for(target.name).clone());
        let request = Request { write: Write::Events { batch, skipped, create }, key, memory };
        let Written { outcome, warnings, .. } =
            self.service.backend.write(target.name, request).await?;
        let Outcome { accepted, skipped, late, duplicate } = outcome;
        Ok(Acknowledgement { accepted, skipped, late, duplicate, warnings })
    }

    /// Without a spec, the sketch is what a first write would make it.
    pub(crate) async fn create(&self, target: Target<'_>, spec: Option<Spec>) -> Result<Changed> {
        let memory = self.begin_write(target)?;
        let spec = match spec {
            Some(spec) => spec.resolve()?,
            None => Spec::clone(self.service.policy.templates.spec_for(target.name)),
        };
        let key = target.key_for("create", &prost::Message::encode_to_vec(&spec.to_proto()));
        self.change(target, Request { write: Write::Create(Box::new(spec)), key, memory }).await
    }

    pub(crate) async fn reset(&self, target: Target<'_>) -> Result<Changed> {
        let (memory, key) = (self.begin_write(target)?, target.key_for("reset", &[]));
        self.change(target, Request { write: Write::Reset, key, memory }).await
    }

    /// Says whether it was a repeat.
    pub(crate) async fn drop_sketch(&self, target: Target<'_>) -> Result<bool> {
        let (memory, key) = (self.begin_write(target)?, target.key_for("drop", &[]));
        let written =
            self.service.backend.write(target.name, Request { write: Write::Drop, key, memory });
        Ok(written.await?.outcome.duplicate)
    }

    /// Copies each source in turn and never holds two locks, so merges cannot deadlock.
    pub(crate) async fn merge(&self, target: Target<'_>, sources: Vec<String>) -> Result<Changed> {
        let memory = self.begin_write(target)?;
        check_count(sources.len())?;
        for (index, source) in sources.iter().enumerate() {
            self.permit(source)?;
            if source == target.name || sources[..index].contains(source) {
                return Err(Code::InvalidBody.because(format!(
                    "\"{source}\" would be counted twice; name each source once, and not the target"
                )));
            }
        }
        let key = target.key_for("merge", sources.join(" ").as_bytes());
        let mut exports = Vec::new();
        for source in sources {
            match self.export(&source).await {
                Ok(export) => exports.push((Some(source), export)),
                // A source may be gone because the first attempt succeeded.
                Err(missing) if missing.code == Code::SketchNotFound && key.is_some() => {
                    let recalled =
                        self.change(target, Request { write: Write::Recall, key, memory }).await;
                    return recalled
                        .map_err(|error| if error.code == missing.code { missing } else { error });
                }
                Err(error) => return Err(error),
            }
        }
        self.change(target, Request { write: Write::Merge(exports), key, memory }).await
    }

    pub(crate) async fn import(&self, target: Target<'_>, export: Bytes) -> Result<Changed> {
        let memory = self.begin_write(target)?;
        let key = blocking::run(export.len(), || target.key_for("import", &export)).await;
        self.change(target, Request { write: Write::Merge(vec![(None, export)]), key, memory })
            .await
    }

    pub(crate) async fn restore(
        &self,
        target: Target<'_>,
        saved: Bytes,
        replace: bool,
    ) -> Result<Changed> {
        let memory = self.begin_write(target)?;
        let key = blocking::run(saved.len(), || target.key_for("restore", &saved)).await;
        self.change(target, Request { write: Write::Restore { saved, replace }, key, memory }).await
    }

    fn begin_write(&self, target: Target<'_>) -> Result<Reservation> {
        self.check_target(target)?;
        self.service.budget.reserve(Pool::Requests, Request::BYTES)
    }

    fn check_target(&self, target: Target<'_>) -> Result<()> {
        self.permit(target.name)?;
        if target.key.is_some_and(|key| !(1..=MAX_KEY_BYTES).contains(&key.len())) {
            return Err(Code::InvalidParameter
                .because(format!("an Idempotency-Key must have 1 to {MAX_KEY_BYTES} bytes")));
        }
        Ok(())
    }

    async fn change(&self, target: Target<'_>, request: Request) -> Result<Changed> {
        let Written { outcome, created, description, .. } =
            self.service.backend.write(target.name, request).await?;
        let sketch =
            description.ok_or_else(|| Code::Internal.because("the write left no sketch"))?;
        Ok(Changed { sketch, created, duplicate: outcome.duplicate })
    }
}
