//! Signs that an input was accepted but misread, and hints at the cause.

use super::error::Error;
use super::text::{Diagnostic, diagnostic, listed, quote};

/// What the sender should know about an input that was accepted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Warning {
    /// There were records, and every one was skipped.
    AllSkipped(Option<Hint>),
    /// A table has a column of this name, which only `option` would read.
    UnreadColumn {
        column: &'static str,
        option: &'static str,
    },
    UnfinishedLine,
    /// The number of rows that repeated the header.
    RepeatedHeaders(u64),
    /// No record was counted, and some failed a condition.
    AllFilteredOut(Hint),
    /// The last row of a table looks like the total of the others.
    TotalRow {
        item: String,
    },
    /// This matters only to a sketch that follows event time.
    UnreadTime {
        field: String,
    },
}

impl Warning {
    pub(crate) fn diagnostic(&self) -> Diagnostic {
        match self {
            Self::AllSkipped(None) => "Nothing matched: every record was skipped".into(),
            Self::AllSkipped(Some(hint)) => {
                diagnostic!("{}. {}", Self::AllSkipped(None).diagnostic(), hint.diagnostic())
            }
            &Self::UnreadColumn { column, option } => diagnostic!(
                "The column {} is not read, since the item is named; set {} to {} if it should be.",
                quote(column),
                Diagnostic::Option(option),
                column
            ),
            Self::UnfinishedLine => diagnostic!(
                "The last line has no line end and may still be growing, \
                 so it is left for a later run."
            ),
            Self::RepeatedHeaders(rows) => diagnostic!(
                "Rows that repeat the header were taken as headers, and not counted: {}.",
                rows.to_string()
            ),
            Self::AllFilteredOut(hint) => {
                diagnostic!("No record met the conditions. {}", hint.diagnostic())
            }
            Self::TotalRow { item } => diagnostic!(
                "The last row, {}, is the sum of the others, and was counted like them; \
                 if it is a total, set `where` to pass over it.",
                quote(item)
            ),
            Self::UnreadTime { field } => diagnostic!(
                "The field {} is not read, so every event is dated by its arrival; \
                 set `time_field` to {}.",
                quote(field),
                field.as_str()
            ),
        }
    }
}

/// The likely reason why the first records were not counted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Hint {
    OtherFormat {
        read_as: String,
        likely: String,
    },
    UnknownFormat {
        read_as: String,
    },
    SimilarField {
        wanted: String,
        found: String,
    },
    /// The records have a field `log`, as Docker's do.
    WrappedLines,
    FieldsFound(Vec<String>),
}

impl Hint {
    pub(crate) fn diagnostic(&self) -> Diagnostic {
        match self.clone() {
            Self::OtherFormat { read_as, likely } => diagnostic!(
                "It was read as {}, but looks like {}; set `format` to {}",
                read_as,
                likely.clone(),
                likely
            ),
            Self::UnknownFormat { read_as } => diagnostic!(
                "It was read as {}, but looks like a log in a format of its own; \
                 set `pattern` to describe its lines",
                read_as
            ),
            Self::SimilarField { wanted, found } => {
                diagnostic!("For {}, did you mean {}?", quote(&wanted), quote(&found))
            }
            Self::WrappedLines => {
                diagnostic!("If each record holds a line in its field \"log\", set `unwrap` to log")
            }
            Self::FieldsFound(names) => diagnostic!("The first records have {}", listed(&names)),
        }
    }

    /// Appends the hint to an error's detail.
    pub(crate) fn attach_to(&self, error: Error) -> Error {
        Error {
            detail: diagnostic!("{}. {}", error.detail, self.diagnostic()),
            names_format: matches!(self, Self::OtherFormat { .. } | Self::UnknownFormat { .. }),
            ..error
        }
    }
}
