//! Writing events.

use bytes::Bytes;
use serde::Serialize;

use super::Caller;
use crate::error::{Code, Error, Result};
use crate::ingest::{self, Options, Reason};
use crate::limits::{Pool, Reservation, blocking};
use crate::registry::{Identity, Key, Outcome, Request, Sequence, Write, Written};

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

    pub(super) fn check_key(&self) -> Result<()> {
        if self.key.is_some_and(|key| !(1..=MAX_KEY_BYTES).contains(&key.len())) {
            return Err(Code::InvalidParameter
                .because(format!("an Idempotency-Key must have 1 to {MAX_KEY_BYTES} bytes")));
        }
        Ok(())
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
    /// Records that could not be counted, and were left out.
    pub(crate) skipped: u32,
    /// Entries older than the window's span, which were not applied.
    pub(crate) late: u32,
    /// Whether this key or sequence was seen before, so that nothing was applied now.
    pub(crate) duplicate: bool,
    /// On `/v1/events`: the sketches that took none of their entries. Absent when there are none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) refused: Vec<String>,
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
            let bound = ingest::Bound::of(&body, options);
            memory
                .grow(bound.bytes)
                .map_err(|error| self.service.budget.blame(error, body.len()))?;
            Result::<_>::Ok(ingest::decode_audited(&body, options, Some(bound))?)
        };
        let (mut decoded, audit) = blocking::run(options.cost(body.len()), decode).await?;
        drop(body);
        let (batch, mut skips) =
            (std::mem::take(&mut decoded.batch), std::mem::take(&mut decoded.skips));
        let key = match target.key {
            Some(key) => {
                Some(blocking::run(batch.used_bytes(), || Key::for_batch(key, &batch)).await)
            }
            None => None,
        };
        let (skipped, skip_invalid) = (skips.total() as u32, options.records.skip_invalid);
        let create = self
            .service
            .policy
            .auto_create
            .then(|| self.rules.templates.spec_for(target.name).clone());
        memory.resize(Request::batch_bytes(&batch))?;
        let write = Write::Events { batch, skipped, skip_invalid, create };
        let request =
            Request { write, identity: Identity { key, sequence: target.sequence }, memory };
        let place = |error: &Error| error.index.map(|entry| decoded.position(entry));
        let written = self.write_events(target.name, request).await.map_err(|error| {
            let position = place(&error);
            error.at(position)
        })?;

        let Written { outcome, mut warnings, refusal, has_event_clock, .. } = written;
        if let Some(refusal) = refusal {
            let cause = ingest::Error {
                position: place(&refusal),
                ..ingest::Error::of_record(Reason::Refused, refusal.detail)
            };
            skips.add(outcome.skipped.saturating_sub(skipped).into(), cause);
        }
        if !outcome.duplicate {
            self.service.metrics.skipped(target.name, &skips);
        }
        // A sender that only asked to skip what is missing has its answer in the number.
        if skip_invalid || !options.records.skip_missing {
            warnings.extend(skips.sentence());
        }
        if let Some(audit) = audit {
            warnings.extend(audit.nothing_matched().into_iter().chain(audit.warnings()));
            warnings.extend(audit.unread_time().filter(|_| has_event_clock));
        }
        let Outcome { accepted, skipped, late, duplicate } = outcome;
        Ok(Acknowledgement { accepted, skipped, late, duplicate, refused: Vec::new(), warnings })
    }

    /// Writes a decoded batch to a sketch that the caller may touch.
    pub(super) async fn write_events(&self, name: &str, request: Request) -> Result<Written> {
        let written = self.service.backend.write(name, request).await?;
        if written.outcome.late > 0 && !written.outcome.duplicate {
            self.service.metrics.late(name, written.outcome.late);
        }
        Ok(written)
    }

    pub(super) fn begin_write(&self, target: Target<'_>) -> Result<Reservation> {
        self.permit(target.name)?;
        target.check_key()?;
        self.service.budget.reserve(Pool::Requests, Request::BYTES)
    }
}
