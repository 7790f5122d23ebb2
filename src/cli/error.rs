//! Why a command failed.

use std::{fmt, io};

use serde::Deserialize;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The server refused the request.
    #[error(transparent)]
    Refused(#[from] Problem),
    /// No answer came.
    #[error("{message}")]
    Unreachable { message: String, maybe_received: bool },
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{0}")]
    Other(String),
}

impl Error {
    pub(crate) fn other(message: impl fmt::Display) -> Self {
        Self::Other(message.to_string())
    }
}

impl From<crate::ingest::Error> for Error {
    fn from(error: crate::ingest::Error) -> Self {
        Self::other(error)
    }
}

/// An RFC 9457 answer.
#[derive(Debug, Deserialize, thiserror::Error)]
#[error("{detail} ({status} {code})")]
pub(crate) struct Problem {
    #[serde(skip)]
    pub(crate) status: u16,
    pub(crate) code: String,
    pub(crate) detail: String,
    /// The entry of the batch that is at fault.
    pub(crate) index: Option<usize>,
}
