//! Signs that an input was accepted but misread.

use super::doubts::{Doubt, DoubtfulValues, Guess, Rounding};
use super::text::{Diagnostic, diagnostic, quote};

/// What the sender should know about an input that was accepted.
#[derive(Debug, Clone, PartialEq)]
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
    /// None of the records had a field that `option` names.
    AbsentField {
        field: String,
        option: &'static str,
        records: u64,
        hint: Option<Diagnostic>,
    },
    /// A condition has syntax of another language in its value.
    OddCondition {
        field: String,
        value: String,
        hint: Diagnostic,
    },
    DoubtfulValues(DoubtfulValues),
    /// Rounding lost much of the weight in these fields.
    Rounded {
        fields: String,
        rounding: Rounding,
    },
    /// The last row of a table looks like the total of the others.
    TotalRow {
        item: String,
    },
    /// The records have a time of day but no date. This matters only with an event clock.
    NoDate,
    /// Each line starts with a time that no field holds. This matters only with an event clock.
    UnreadStamp {
        is_syslog: bool,
    },
    /// A body that curl may have sent with `-d` is one line, and seems to hold several records.
    JoinedLines,
    /// A field looks like the time but is not read. This matters only with an event clock.
    UnreadTime {
        field: String,
    },
}

impl Warning {
    /// For a warning about the values of a field: the doubt, the field, and their number.
    pub(crate) fn doubted_values(&self) -> Option<(Doubt, &str, u64)> {
        match self {
            Self::AbsentField { field, records, .. } => Some((Doubt::Absent, field, *records)),
            Self::DoubtfulValues(DoubtfulValues { field, guess, count, .. }) => {
                Some((guess.map_or(Doubt::Unreadable, Doubt::Guessed), field, *count))
            }
            Self::Rounded { fields, rounding } => Some((Doubt::Rounded, fields, rounding.rounded)),
            _ => None,
        }
    }

    pub(crate) fn is_guessed_column(&self) -> bool {
        matches!(self.doubted_values(), Some((Doubt::Guessed(Guess::Column), ..)))
    }

    /// Whether it is about something that the options name, and holds however the input goes on.
    pub(crate) fn is_about_options(&self) -> bool {
        self.doubted_values().is_some() || matches!(self, Self::OddCondition { .. })
    }

    /// Whether it matters only to a window that follows the events' own times.
    pub(crate) fn needs_event_clock(&self) -> bool {
        matches!(self, Self::UnreadTime { .. } | Self::UnreadStamp { .. } | Self::NoDate)
    }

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
            Self::AbsentField { field, option, records, hint } => diagnostic!(
                "No record has a value for {}, which {} names ({} read){}.{}",
                quote(field),
                Diagnostic::Option(option),
                records.to_string(),
                match *option {
                    "time_field" => ", so every event is dated by its arrival",
                    "op_field" => ", so no event is a delete",
                    "where" => ", so the condition took it for empty text",
                    _ => "",
                },
                hint.clone().map_or("".into(), |hint| diagnostic!(" {}", hint))
            ),
            Self::OddCondition { field, value, hint } => diagnostic!(
                "A condition compares {} with the text {}, since {}. \
                 If that text is meant, put it in double quotes.",
                quote(field),
                quote(value),
                hint.clone()
            ),
            Self::DoubtfulValues(values) => doubtful_values(values),
            Self::Rounded { fields, rounding } => diagnostic!(
                "Rounding changed {} of the {} weights in {}, {} of them to 0, and moved {}% of the \
                 weight. The first was {}; to keep the fractions, set `weight_scale` to {}.",
                rounding.rounded.to_string(),
                rounding.weights.to_string(),
                quote(fields),
                rounding.zeroed.to_string(),
                format!("{:.1}", 100.0 * rounding.moved_share()),
                rounding.example.clone().unwrap_or_default(),
                rounding.advised_scale().to_string()
            ),
            Self::TotalRow { item } => diagnostic!(
                "The last row, {}, is the sum of the others, and was counted like them; \
                 if it is a total, set `where` to pass over it.",
                quote(item)
            ),
            Self::NoDate => "The records have a time of day but no date, \
                             so every event is dated by its arrival."
                .into(),
            &Self::UnreadStamp { is_syslog } => diagnostic!(
                "The time in each line is not read, so every event is dated by its arrival; {}.",
                if is_syslog {
                    diagnostic!("set `format` to syslog")
                } else {
                    diagnostic!("name it in a `pattern`, and as the `time_field`")
                }
            ),
            Self::JoinedLines => "The body has no line end, and was read as one record; \
                                  curl -d strips line ends, so send files with --data-binary."
                .into(),
            Self::UnreadTime { field } => diagnostic!(
                "The field {} is not read, so every event is dated by its arrival; \
                 set `time_field` to {}.",
                quote(field),
                field.as_str()
            ),
        }
    }
}

fn doubtful_values(
    DoubtfulValues { field, guess, count, example, .. }: &DoubtfulValues,
) -> Diagnostic {
    let template = match guess {
        None => "A condition could not read {} in {}, and passed over each. The first was {}.",
        Some(Guess::ClockChange) => {
            "The time {} fell where the clocks change in {}, and was read by the offset before the \
             change. The first was {}; only an offset or an abbreviation in the time can decide."
        }
        Some(Guess::LastYear) => {
            "The time {} had no year and lay hours ahead in {}, and was taken for last year's. \
             The first was {}; if these are local times, give their zone as `time_zone`."
        }
        Some(Guess::DecimalPoint) => {
            "A condition took the point in {} for a decimal point in {}. The first was {}; \
             if it is a thousands mark, set `decimal` to comma, and otherwise to point."
        }
        Some(Guess::FirstWord) => {
            "Only the first word of {} was read in {}, since the value had no quotes. The first \
             was {}; to read the other words too, describe the lines with `pattern`."
        }
        Some(Guess::Column) => {
            "The column of {} was guessed in {}, since the lines have more columns than a web log \
             usually does. The first was {}; to be sure, describe the lines with `pattern`."
        }
        Some(Guess::NoUnit) => {
            "The weight {} had no unit in {}, and was taken for seconds like the durations before \
             it. The first was {}; to leave those out, set `where` to match a unit with =~."
        }
    };
    let records = format!("{count} record{}", if *count == 1 { "" } else { "s" });
    diagnostic!(template, quote(field), records, example.clone())
}
