//! Why input was refused, and where.

use std::fmt;

use super::skips::Reason;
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
    ItemTooLong,
    /// The input is past a size limit.
    TooLarge,
    /// The media type, character set or compression is not one that we read.
    Unsupported,
    /// The caller would not lend the memory.
    OverBudget,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Error {
    pub(crate) kind: ErrorKind,
    /// The cause and the remedy, without the position.
    pub(crate) detail: String,
    pub(crate) position: Option<Position>,
    /// Present if the fault is one record's alone, so that the record could be skipped.
    pub(crate) reason: Option<Reason>,
}

impl Error {
    #[cold]
    pub(super) fn new(kind: ErrorKind, detail: impl Into<String>) -> Self {
        Self { kind, detail: detail.into(), position: None, reason: None }
    }

    #[cold]
    pub(super) fn invalid(detail: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, detail)
    }

    #[cold]
    pub(crate) fn of_record(reason: Reason, detail: impl Into<String>) -> Self {
        Self::invalid(detail).because(reason)
    }

    #[cold]
    pub(super) fn bad_encoding() -> Self {
        let detail = "the text is not valid UTF-8, or whatever charset names; if it is in another \
                      character set, set charset to it, such as windows-1252";
        Self::of_record(Reason::BadEncoding, detail)
    }

    #[cold]
    pub(super) fn item_too_long(bytes: usize) -> Self {
        let detail = format!(
            "an item of {bytes} bytes is longer than the limit of {MAX_ITEM_BYTES}; shorten or hash it"
        );
        Self::new(ErrorKind::ItemTooLong, detail).because(Reason::ItemTooLong)
    }

    /// Gives the error a reason, unless it has one.
    pub(super) fn because(mut self, reason: Reason) -> Self {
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
        match self.position {
            Some(position) => write!(f, "{position}: {}", self.detail),
            None => f.write_str(&self.detail),
        }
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
        Self { kind, detail: error.to_string(), position, reason }
    }
}

/// A short, escaped piece of the user's text, for a message.
pub(crate) fn quote(text: &str) -> String {
    const SHOWN_CHARS: usize = 48;
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}
