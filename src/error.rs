//! The server's one error type, and the table of its codes and statuses.

use serde::{Deserialize, Serialize};

use crate::ingest::{self, Position};
use crate::sketch;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! codes {
    ($($variant:ident $name:literal $status:literal $grpc:ident,)*) => {
        /// The kind of an error. Clients match on it, so a name never changes.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
        pub(crate) enum Code {
            $(#[serde(rename = $name)] $variant,)*
        }

        impl Code {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];

            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub(crate) fn http_status(self) -> u16 {
                match self { $(Self::$variant => $status,)* }
            }

            pub(crate) fn grpc_status(self) -> tonic::Code {
                match self { $(Self::$variant => tonic::Code::$grpc,)* }
            }
        }
    };
}

codes! {
    InvalidName      "invalid_name"           400 InvalidArgument,
    InvalidSpec      "invalid_spec"           400 InvalidArgument,
    InvalidBody      "invalid_body"           400 InvalidArgument,
    InvalidParameter "invalid_parameter"      400 InvalidArgument,
    InvalidExport    "invalid_export"         400 InvalidArgument,
    Overflow         "count_overflow"         400 OutOfRange,
    Unauthenticated  "unauthenticated"        401 Unauthenticated,
    Forbidden        "forbidden"              403 PermissionDenied,
    ForeignOrigin    "foreign_origin"         403 PermissionDenied,
    SketchNotFound   "sketch_not_found"       404 NotFound,
    FeedNotFound     "feed_not_found"         404 NotFound,
    RouteNotFound    "route_not_found"        404 Unimplemented,
    MethodNotAllowed "method_not_allowed"     405 Unimplemented,
    Timeout          "request_timeout"        408 DeadlineExceeded,
    SketchExists     "sketch_exists"          409 AlreadyExists,
    SketchChanged    "sketch_changed"         409 FailedPrecondition,
    Incompatible     "cannot_merge"           409 FailedPrecondition,
    KeyReused        "idempotency_key_reused" 409 FailedPrecondition,
    UploadLost       "upload_lost"            409 FailedPrecondition,
    BodyTooLarge     "body_too_large"         413 ResourceExhausted,
    ItemTooLong      "item_too_long"          413 InvalidArgument,
    Unsupported      "unsupported_media_type" 415 InvalidArgument,
    SketchBusy       "sketch_busy"            429 Unavailable,
    Internal         "internal"               500 Internal,
    Overloaded       "overloaded"             503 Unavailable,
    Unavailable      "unavailable"            503 Unavailable,
    MemoryFull       "memory_full"            507 ResourceExhausted,
    TooManySketches  "too_many_sketches"      507 ResourceExhausted,
    DiskFull         "disk_full"              507 ResourceExhausted,
    QuotaExceeded    "quota_exceeded"         507 ResourceExhausted,
}

impl Code {
    pub(crate) fn because(self, detail: impl Into<String>) -> Error {
        Error {
            code: self,
            detail: detail.into(),
            index: None,
            line: None,
            wanted_bytes: 0,
            cause: None,
        }
    }

    /// Whether the same request may succeed later, with no change to it or to the server's limits.
    pub(crate) fn is_transient(self) -> bool {
        matches!(
            self,
            Self::Timeout
                | Self::SketchBusy
                | Self::Overloaded
                | Self::Unavailable
                | Self::DiskFull
        )
    }
}

/// An error whose detail names the cause and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub(crate) struct Error {
    pub(crate) code: Code,
    pub(crate) detail: String,
    pub(crate) index: Option<usize>,
    pub(crate) line: Option<usize>,
    /// How much memory was asked for, if a lack of memory was the cause.
    #[serde(skip)]
    pub(crate) wanted_bytes: usize,
    /// The code that the metrics count, if the sender is told another.
    #[serde(skip)]
    pub(crate) cause: Option<Code>,
}

impl Error {
    pub(crate) fn interrupted() -> Self {
        Code::Unavailable.because(
            "the write was interrupted and may or may not be saved; \
             retry it with the same Idempotency-Key or Topkd-Sequence",
        )
    }

    pub(crate) fn at(self, position: Option<Position>) -> Self {
        match position {
            Some(Position::Index(index)) => Self { index: Some(index), line: None, ..self },
            Some(Position::Line(line)) => Self { index: None, line: Some(line), ..self },
            None => self,
        }
    }

    /// Recovers an error that had to be wrapped to pass through `io::Write`.
    pub(crate) fn from_io(error: std::io::Error) -> Self {
        error.downcast().unwrap_or_else(|other| Code::Internal.because(other.to_string()))
    }

    /// Says which of several sketches the error is about.
    pub(crate) fn about(self, name: &str) -> Self {
        Self { detail: format!("sketch \"{name}\": {}", self.detail), ..self }
    }
}

impl From<sketch::Error> for Error {
    fn from(error: sketch::Error) -> Self {
        let code = match error.kind() {
            sketch::ErrorKind::InvalidSpec => Code::InvalidSpec,
            sketch::ErrorKind::InvalidEvent => Code::InvalidBody,
            sketch::ErrorKind::InvalidQuery => Code::InvalidParameter,
            sketch::ErrorKind::Overflow => Code::Overflow,
            sketch::ErrorKind::Incompatible => Code::Incompatible,
            sketch::ErrorKind::InvalidExport => Code::InvalidExport,
        };
        code.because(error.to_string()).at(error.index().map(Position::Index))
    }
}

impl From<ingest::Error> for Error {
    fn from(error: ingest::Error) -> Self {
        let code = match error.kind {
            ingest::ErrorKind::Invalid | ingest::ErrorKind::UnknownFormat => Code::InvalidBody,
            ingest::ErrorKind::InvalidName => Code::InvalidName,
            ingest::ErrorKind::ItemTooLong => Code::ItemTooLong,
            ingest::ErrorKind::TooLarge => Code::BodyTooLarge,
            ingest::ErrorKind::Unsupported => Code::Unsupported,
            ingest::ErrorKind::OverBudget => Code::Overloaded,
        };
        code.because(error.to_string()).at(error.position)
    }
}
