//! Writing events.

use bytes::Bytes;
use serde::Serialize;

use super::Caller;
use crate::error::{Code, Result};
use crate::ingest::{self, Options};
use crate::limits::{Pool, Reservation, blocking};
use crate::registry::{Identity, Key, Outcome, Request, Sequence, Write, Written};
use crate::sketch::Batch;

const MAX_KEY_BYTES: usize = 255;
/// The compression ratio that we assume when deciding whether unpacking is blocking work.
const EXPECTED_RATIO: usize = 64;

/// The sketch that a write is for, and what makes the write safe to retry.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Target<'a> {
    pub(crate) name: &'a str,
    pub(crate) key: Option<&'a [u8]>,
    pub(crate) sequence: Option<Sequence>,
}

impl<'a> Target<'a> {
    pub(crate) fn new(
        name: &'a str,
        key: Option<&'a [u8]>,
        sequence: Option<&[u8]>,
    ) -> Result<Self> {
        Ok(Self { name, key, sequence: sequence.map(Sequence::parse).transpose()? })
    }

    pub(super) fn identity(&self, operation: &str, request: &[u8]) -> Identity {
        Identity {
            key: self.key.map(|key| Key::new(key, operation, request)),
            sequence: self.sequence,
        }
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
    /// Whether this key or sequence was seen before, so that nothing was applied now.
    pub(crate) duplicate: bool,
    /// What the sender should know beyond the numbers. Absent when there is nothing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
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
            let bound = ingest::memory_bound(&body, options);
            memory.grow(bound).map_err(|error| self.service.budget.blame(error, body.len()))?;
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
        let identity = Identity { key, sequence: target.sequence };
        let create = self
            .service
            .policy
            .auto_create
            .then(|| self.rules.templates.spec_for(target.name).clone());
        let request = Request { write: Write::Events { batch, skipped, create }, identity, memory };
        let Written { outcome, warnings, .. } =
            self.service.backend.write(target.name, request).await?;
        let Outcome { accepted, skipped, late, duplicate } = outcome;
        if late > 0 && !duplicate {
            self.service.metrics.late(target.name, late);
        }
        Ok(Acknowledgement { accepted, skipped, late, duplicate, warnings })
    }

    pub(super) fn begin_write(&self, target: Target<'_>) -> Result<Reservation> {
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
}
