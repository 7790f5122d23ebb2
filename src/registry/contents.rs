//! What is known under one name: a sketch, and the writes that it would know again.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use bytes::Bytes;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};

use super::retries::Retries;
use crate::error::{Code, Error, Result};
use crate::proto::storage::Saved;
use crate::sketch::{Encoder, Sketch, StoredFormat};

/// The most that the key and the length of a field of bytes take.
pub(super) const FIELD_HEAD_BYTES: usize = 12;

/// The folded state of one name.
#[derive(Debug, Default)]
pub(crate) struct Contents {
    pub(super) sketch: Option<Box<Sketch>>,
    pub(super) retries: Retries,
    pub(super) last_write_ms: i64,
    /// When a batch was last refused through no fault of its sender. That too restarts the ttl.
    /// It is not stored, as the cause may be that nothing can be.
    last_refusal_ms: AtomicI64,
}

impl Contents {
    pub(super) fn is_empty(&self) -> bool {
        self.sketch.is_none() && self.retries.is_empty()
    }

    /// When everything here is to be forgotten.
    fn expiry_ms(&self) -> Option<i64> {
        let Some(sketch) = &self.sketch else { return self.retries.expiries_ms().max() };
        let last_ms = self.last_write_ms.max(self.last_refusal_ms.load(Relaxed));
        sketch.spec().ttl_ms().map(|ttl| last_ms.saturating_add(ttl))
    }

    pub(super) fn is_expired(&self, now_ms: i64) -> bool {
        self.expiry_ms().is_some_and(|expiry| expiry <= now_ms)
    }

    pub(super) fn note_refusal(&self, now_ms: i64) {
        if !self.is_expired(now_ms) {
            self.last_refusal_ms.store(now_ms, Relaxed);
        }
    }

    /// Whether its window is ahead of a clock that has been put back.
    pub(super) fn is_ahead_of(&self, now_ms: i64) -> bool {
        self.sketch.as_ref().is_some_and(|sketch| sketch.is_ahead_of(now_ms))
    }

    /// When time alone next calls for a command.
    pub(super) fn due_ms(&self) -> Option<i64> {
        let pane = self.sketch.as_ref().and_then(|sketch| sketch.next_expiry_ms());
        [self.expiry_ms(), pane].into_iter().flatten().chain(self.retries.expiries_ms()).min()
    }

    /// The sketch as readers see it: gone at its ttl, even before the sweep.
    pub(super) fn visible(&self, now_ms: i64) -> Option<&Sketch> {
        self.sketch.as_deref().filter(|_| !self.is_expired(now_ms))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.sketch.as_deref().map_or(0, footprint) + self.retries.memory_bytes()
    }

    /// The oldest format that can hold it.
    pub(super) fn format(&self) -> StoredFormat {
        let of_retries = if self.retries.summary().producers.is_some() {
            StoredFormat::V2
        } else {
            StoredFormat::V1
        };
        self.sketch.as_ref().map_or(of_retries, |sketch| sketch.format().max(of_retries))
    }

    /// Its saved record, all but the sketch.
    pub(super) fn saved_head(&self, name: &str, sequence: u64) -> Saved {
        Saved {
            name: name.into(),
            sequence,
            last_write_ms: self.last_write_ms,
            ..self.retries.encode()
        }
    }

    /// Splits a saved record into its fields without copying them.
    pub(crate) fn open(bytes: Bytes) -> Result<Saved> {
        Saved::decode(bytes).map_err(unreadable)
    }

    pub(crate) fn decode(saved: &Saved) -> Result<Self> {
        let sketch =
            (!saved.sketch.is_empty()).then(|| Sketch::import(&saved.sketch)).transpose()?;
        let retries = Retries::decode(saved)
            .ok_or_else(|| unreadable("its keys or producers are malformed"))?;
        Ok(Self {
            sketch: sketch.map(Box::new),
            retries,
            last_write_ms: saved.last_write_ms,
            ..Self::default()
        })
    }
}

/// A saved record that has been measured and not yet written. Its export bears the format of the
/// whole record, so that an older release refuses it by name.
pub(super) struct SavedEncoder<'a> {
    head: &'a Saved,
    export: Option<Encoder<'a>>,
}

impl<'a> SavedEncoder<'a> {
    pub(super) fn new(head: &'a Saved, sketch: Option<&'a Sketch>) -> Self {
        let format = if head.producers.is_empty() { StoredFormat::V1 } else { StoredFormat::V2 };
        Self { head, export: sketch.map(|sketch| Encoder::new(sketch, format)) }
    }

    pub(super) fn len(&self) -> usize {
        let of_export =
            |export: &Encoder<'_>| 1 + prost::length_delimiter_len(export.len()) + export.len();
        self.head.encoded_len() + self.export.as_ref().map_or(0, of_export)
    }

    pub(super) fn write(&self, bytes: &mut Vec<u8>) {
        self.head.encode_raw(bytes);
        if let Some(export) = &self.export {
            put_field_head(bytes, 3, export.len());
            export.write(bytes);
        }
    }

    pub(super) fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        self.write(&mut bytes);
        bytes
    }
}

pub(super) fn put_field_head(bytes: &mut Vec<u8>, field: u32, len: usize) {
    encode_key(field, WireType::LengthDelimited, bytes);
    encode_varint(len as u64, bytes);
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
