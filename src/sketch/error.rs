//! The library's error type.

use super::batch::BatchError;

/// What kind of input was rejected.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A spec that contradicts itself or exceeds a limit.
    InvalidSpec,
    /// An event that this sketch cannot accept.
    InvalidEvent,
    /// A question or range that this sketch cannot answer.
    InvalidQuery,
    /// A total would exceed 2^63 - 1.
    Overflow,
    /// Two sketches that cannot be merged.
    Incompatible,
    /// Bytes that are not a valid export.
    InvalidExport,
}

/// A rejected operation, which has left the sketch unchanged. The message names the cause and the
/// remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    index: Option<usize>,
}

impl Error {
    /// What kind of input was rejected.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The index of the batch's invalid entry, from 0.
    pub fn index(&self) -> Option<usize> {
        self.index
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), index: None }
    }

    pub(crate) fn at(self, index: usize) -> Self {
        Self { index: Some(index), ..self }
    }

    pub(crate) fn spec(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidSpec, message)
    }

    pub(crate) fn event(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidEvent, message)
    }

    pub(crate) fn query(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidQuery, message)
    }

    pub(crate) fn export(cause: impl std::fmt::Display) -> Self {
        let message = format!("not a sound export: {cause}; export the sketch again");
        Self::new(ErrorKind::InvalidExport, message)
    }

    pub(crate) fn overflow() -> Self {
        let message = "the total weight inserted, or deleted, would pass 2^63 - 1; \
                       use smaller weights or a new sketch";
        Self::new(ErrorKind::Overflow, message)
    }
}

impl From<BatchError> for Error {
    fn from(error: BatchError) -> Self {
        Self { index: error.index(), ..Self::event(error.to_string()) }
    }
}

/// Rejects an export for this `cause` unless the condition `holds`.
pub(crate) fn ensure(holds: bool, cause: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::export(cause)) }
}
