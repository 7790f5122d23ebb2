//! What is known under one name: a sketch and its idempotency keys.

use bytes::Bytes;
use prost::Message;

use super::keys::IdempotencyKeys;
use crate::error::{Code, Error, Result};
use crate::proto::storage::Saved;
use crate::sketch::{Sketch, StoredFormat};

/// The folded state of one name.
#[derive(Debug, Default)]
pub(crate) struct Contents {
    pub(super) sketch: Option<Box<Sketch>>,
    pub(super) keys: IdempotencyKeys,
    pub(super) last_write_ms: i64,
}

impl Contents {
    pub(super) fn is_empty(&self) -> bool {
        self.sketch.is_none() && self.keys.is_empty()
    }

    /// When everything here is to be forgotten.
    fn expiry_ms(&self) -> Option<i64> {
        match &self.sketch {
            Some(sketch) => {
                sketch.spec().ttl_ms().map(|ttl| self.last_write_ms.saturating_add(ttl))
            }
            None => self.keys.expiry_ms(),
        }
    }

    pub(super) fn is_expired(&self, now_ms: i64) -> bool {
        self.expiry_ms().is_some_and(|expiry| expiry <= now_ms)
    }

    /// When time alone next calls for a command.
    pub(super) fn due_ms(&self) -> Option<i64> {
        let pane = self.sketch.as_ref().and_then(|sketch| sketch.next_expiry_ms());
        [self.expiry_ms(), pane, self.keys.expiry_ms()].into_iter().flatten().min()
    }

    /// The sketch as readers see it: gone at its ttl, even before the sweep.
    pub(super) fn visible(&self, now_ms: i64) -> Option<&Sketch> {
        self.sketch.as_deref().filter(|_| !self.is_expired(now_ms))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.sketch.as_deref().map_or(0, footprint) + self.keys.memory_bytes()
    }

    /// The oldest format that can hold it. A saved record's export bears this number, so that an
    /// older release refuses the whole record by name.
    pub(super) fn format(&self) -> StoredFormat {
        self.sketch.as_ref().map_or(StoredFormat::V1, |sketch| sketch.format())
    }

    pub(super) fn encode(&self, name: &str, sequence: u64) -> Vec<u8> {
        Saved {
            name: name.into(),
            sequence,
            sketch: self
                .sketch
                .as_ref()
                .map(|sketch| sketch.export_as(self.format()))
                .unwrap_or_default()
                .into(),
            last_write_ms: self.last_write_ms,
            keys: self.keys.encode().into(),
        }
        .encode_to_vec()
    }

    /// Splits a saved record into its fields without copying them.
    pub(crate) fn open(bytes: Bytes) -> Result<Saved> {
        Saved::decode(bytes).map_err(unreadable)
    }

    pub(super) fn decode(saved: &Saved) -> Result<Self> {
        let sketch =
            (!saved.sketch.is_empty()).then(|| Sketch::import(&saved.sketch)).transpose()?;
        let keys = IdempotencyKeys::decode(&saved.keys)
            .ok_or_else(|| unreadable("its keys are malformed"))?;
        Ok(Self { sketch: sketch.map(Box::new), keys, last_write_ms: saved.last_write_ms })
    }
}

pub(super) fn footprint(sketch: &Sketch) -> usize {
    size_of::<Sketch>() + sketch.memory_bytes()
}

pub(super) fn not_found(name: &str) -> Error {
    Code::SketchNotFound.because(format!(
        "there is no sketch named \"{name}\"; create it with PUT /v1/sketches/{name}"
    ))
}

pub(super) fn unreadable(cause: impl std::fmt::Display) -> Error {
    Code::InvalidExport.because(format!("a record cannot be read: {cause}"))
}
