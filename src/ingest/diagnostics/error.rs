//! Why an input was rejected, and where.

use std::fmt;

use super::text::{Diagnostic, diagnostic};
use crate::sketch::{BatchError, MAX_ITEM_BYTES};

/// A place in the input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Position {
    /// An entry of a JSON array or a protobuf batch, from 0.
    Index(usize),
    /// A line, from 1.
    Line(usize),
}

impl Position {
    pub(crate) fn number(self) -> usize {
        let (Self::Index(number) | Self::Line(number)) = self;
        number
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Index(index) => write!(f, "index {index}"),
            Self::Line(line) => write!(f, "line {line}"),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ErrorKind {
    Invalid,
    InvalidName,
    /// The first lines fit no format of records.
    UnknownFormat,
    ItemTooLong,
    /// The input is past a size limit.
    TooLarge,
    /// The media type, character set or compression is not one that we read.
    Unsupported,
    /// The caller could not reserve the memory.
    OverBudget,
}

macro_rules! reasons {
    ($($variant:ident $label:literal $phrase:literal,)+) => {
        /// Why a record could not be counted.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Reason { $($variant,)+ }

        impl Reason {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),+];

            /// The value of the `reason` label on the metrics page.
            pub(crate) fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)+ }
            }

            /// The words that follow a count of such records, as in "2 with a bad time".
            pub(super) fn phrase(self) -> &'static str {
                match self { $(Self::$variant => $phrase,)+ }
            }
        }
    };
}

reasons! {
    Missing     "missing_field" "with a missing field",
    Malformed   "malformed"     "malformed",
    BadEncoding "bad_encoding"  "with bytes that are not text",
    ItemTooLong "item_too_long" "with too long an item",
    BadWeight   "bad_weight"    "with a bad weight",
    BadTime     "bad_time"      "with a bad time",
    BadOp       "bad_op"        "with a bad op",
    Rejected    "refused"       "that the sketch refused",
    Forbidden   "forbidden"     "for a sketch that the token does not cover",
    NoCapacity  "no_room"       "for a sketch that has no room",
}

// Every step of a decoder returns a `Result`, so a larger error would slow them all.
const _: () = assert!(size_of::<Error>() <= 48);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Error {
    pub(crate) kind: ErrorKind,
    /// The cause and the remedy, without the position.
    pub(crate) detail: Diagnostic,
    pub(crate) position: Option<Position>,
    /// Present if the error concerns one record only, so that the record could be skipped.
    pub(crate) reason: Option<Reason>,
    /// Whether the detail says which format the input was read as.
    pub(crate) names_format: bool,
}

impl Error {
    #[cold]
    pub(crate) fn new(kind: ErrorKind, detail: impl Into<Diagnostic>) -> Self {
        Self { kind, detail: detail.into(), position: None, reason: None, names_format: false }
    }

    #[cold]
    pub(crate) fn invalid(detail: impl Into<Diagnostic>) -> Self {
        Self::new(ErrorKind::Invalid, detail)
    }

    /// An error in the value of an option. The text is the option's name and then `problem`.
    #[cold]
    pub(crate) fn of_option(option: &'static str, problem: impl Into<Diagnostic>) -> Self {
        Self::invalid(diagnostic!("{} {}", Diagnostic::Option(option), problem))
    }

    /// An error that concerns one record, which may therefore be skipped.
    #[cold]
    pub(crate) fn of_record(reason: Reason, detail: impl Into<Diagnostic>) -> Self {
        Self::invalid(detail).because(reason)
    }

    #[cold]
    pub(crate) fn bad_encoding() -> Self {
        let detail = diagnostic!(
            "the text is not valid UTF-8, or whatever `charset` names; if it is in another \
             character set, set `charset` to it, such as windows-1252"
        );
        Self::of_record(Reason::BadEncoding, detail)
    }

    #[cold]
    pub(crate) fn item_too_long(bytes: usize) -> Self {
        let detail = format!(
            "an item of {bytes} bytes is longer than the limit of {MAX_ITEM_BYTES}; shorten or hash it"
        );
        Self::new(ErrorKind::ItemTooLong, detail).because(Reason::ItemTooLong)
    }

    /// The position, if there is one, and then the detail.
    pub(crate) fn diagnostic(&self) -> Diagnostic {
        match self.position {
            Some(position) => diagnostic!("{}: {}", position.to_string(), self.detail.clone()),
            None => self.detail.clone(),
        }
    }

    /// Gives the error a reason, unless it has one.
    pub(crate) fn because(mut self, reason: Reason) -> Self {
        self.reason.get_or_insert(reason);
        self
    }

    /// Gives the error a position, unless it has one.
    pub(crate) fn at(mut self, position: Position) -> Self {
        self.position.get_or_insert(position);
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.diagnostic().fmt(f)
    }
}

impl std::error::Error for Error {}

impl From<BatchError> for Error {
    fn from(error: BatchError) -> Self {
        let (kind, reason) = match error {
            BatchError::ItemTooLong(_) => (ErrorKind::ItemTooLong, Some(Reason::ItemTooLong)),
            BatchError::NotUtf8(_) => (ErrorKind::Invalid, Some(Reason::BadEncoding)),
            BatchError::Malformed(_) => (ErrorKind::Invalid, None),
        };
        let position = error.index().map(Position::Index);
        Self { position, reason, ..Self::new(kind, error.to_string()) }
    }
}
