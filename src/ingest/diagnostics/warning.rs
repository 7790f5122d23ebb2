//! Signs that an input was accepted but misread.

use super::text::{Diagnostic, diagnostic, quote};

/// What the sender should know about an input that was accepted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Warning {
    /// There were records, and every one was skipped. It may hold a hint at the cause.
    AllSkipped(Option<Diagnostic>),
    /// A table has a column of this name, which only `option` would read.
    UnreadColumn {
        column: &'static str,
        option: &'static str,
    },
    UnfinishedLine,
    /// The number of rows that repeated the header.
    RepeatedHeaders(u64),
    /// No record was counted, and some failed a condition. It holds a hint at the cause.
    AllFilteredOut(Diagnostic),
    /// The last row of a table looks like the total of the others.
    TotalRow {
        item: String,
    },
    /// A field looks like the time but is not read. This matters only with an event clock.
    UnreadTime {
        field: String,
    },
}

impl Warning {
    pub(crate) fn diagnostic(&self) -> Diagnostic {
        match self {
            Self::AllSkipped(None) => "Nothing matched: every record was skipped".into(),
            Self::AllSkipped(Some(hint)) => {
                diagnostic!("{}. {}", Self::AllSkipped(None).diagnostic(), hint.clone())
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
                diagnostic!("No record met the conditions. {}", hint.clone())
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
