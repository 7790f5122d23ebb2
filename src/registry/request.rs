//! A write as it is asked for, and its result.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::description::Description;
use super::keys::Outcome;
use super::retries::Identity;
use super::uploads::Piece;
use crate::error::Error;
use crate::limits::Reservation;
use crate::sketch::{Batch, Patch, Spec};

#[derive(Debug)]
pub(crate) enum Write {
    /// `create` is the spec for a first write, where those are allowed.
    Events {
        batch: Batch,
        skipped: u32,
        /// Whether events that the sketch would refuse are skipped, and the rest applied.
        skip_invalid: bool,
        create: Option<Arc<Spec>>,
    },
    Create(Box<Spec>),
    Patch(Box<Patch>),
    Reset,
    Drop,
    /// Exports to add, each with the name of its source if it has one.
    Merge(Vec<(Option<String>, Bytes)>),
    Restore {
        saved: Bytes,
        replace: bool,
    },
    /// Part of what to restore. The last piece makes it a `Restore`.
    RestorePiece {
        piece: Piece,
        bytes: Bytes,
        replace: bool,
    },
    /// Changes nothing. It succeeds only if its identity was seen before.
    Recall,
    /// Does what the passing of time calls for.
    Maintain,
}

#[derive(Debug)]
pub(crate) struct Request {
    pub(crate) write: Write,
    pub(crate) identity: Identity,
    /// Covers the request and its log record until it is applied.
    pub(crate) memory: Reservation,
}

impl Request {
    /// The memory of any write: its places in the queues, and its task.
    pub(crate) const BYTES: usize = 2048;

    /// That, plus three copies of a batch: itself, its protobuf form and its log record.
    pub(crate) fn batch_bytes(batch: &Batch) -> usize {
        Self::BYTES + 3 * batch.memory_bytes()
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Written {
    pub(crate) outcome: Outcome,
    pub(crate) created: bool,
    /// After events: what their sender should know.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
    /// After events: why the first one that the sketch skipped was refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) refusal: Option<Box<Error>>,
    /// After events: whether the sketch is a window that follows their times.
    #[serde(default)]
    pub(crate) has_event_clock: bool,
    /// The sketch after any write but events, or a piece that is not the last.
    pub(crate) description: Option<Box<Description>>,
}
