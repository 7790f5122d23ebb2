//! Reads a time, or says why it cannot and which option would help.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use jiff::tz::Offset;

use super::written::{TimeError, TimeStyle, TimeUnit};
use super::{spellings, strftime, zone};
use crate::ingest::diagnostics::{Diagnostic, Error, Guess, Reason, diagnostic, quote};
use crate::ingest::values::latest::Latest;
use crate::ingest::values::number;

/// The years 0000 to 9999.
pub(crate) const RANGE_MS: RangeInclusive<i64> = -62_167_219_200_000..=253_402_300_799_999;
/// As seconds this is the year 5138; as milliseconds, 1973.
const LOOKS_LIKE_MILLIS: u64 = 100_000_000_000;

/// Parses the `from` or `to` of a read.
pub(crate) fn parse_bound(text: &str, style: &TimeStyle) -> Result<i64, Error> {
    // `time_unit` speaks of the records. A bound is in seconds whatever their unit.
    let style = TimeStyle { unit: None, ..style.clone() };
    read(text.trim(), &style).map(|(time_ms, _)| time_ms).map_err(|error| {
        let problem = match error {
            TimeError::UnknownUnit(_) => "looks like milliseconds",
            TimeError::OutOfRange => "is out of range",
            _ => "is not a time",
        };
        Error::invalid(format!(
            "{} {problem}; use Unix seconds, or RFC 3339 such as 2026-01-05T10:00:00Z",
            quote(text)
        ))
    })
}

/// Parses the time of an event, and tells of any guess that this took.
pub(crate) fn parse(text: &str, style: &TimeStyle) -> Result<(i64, Option<Guess>), Error> {
    read(text.trim(), style).map_err(|error| rejection(text, advice(error, style)))
}

/// Reads the times of records. A time stamp that repeats is parsed once.
pub(crate) struct TimeReader<'a> {
    pub(crate) style: &'a TimeStyle,
    latest: Latest<(i64, Option<Guess>)>,
}

impl<'a> TimeReader<'a> {
    pub(crate) fn new(style: &'a TimeStyle) -> Self {
        Self { style, latest: Latest::new() }
    }

    #[inline(always)]
    pub(crate) fn parse(&self, text: &str) -> Result<(i64, Option<Guess>), Error> {
        self.latest.get_or(text, || parse_field(text, self.style))
    }
}

/// Like [`parse`], but for a record's field, where a small number is probably a date.
fn parse_field(text: &str, style: &TimeStyle) -> Result<(i64, Option<Guess>), Error> {
    let parsed = parse(text, style)?;
    let problem = match parsed.0 / 1000 {
        _ if style.unit.is_some() => return Ok(parsed),
        30_000..60_000 => "looks like a spreadsheet's day number; write it as 2026-01-05",
        19_700_101..21_000_000 => {
            "looks like a date without separators; set `time_format` to %Y%m%d"
        }
        _ => return Ok(parsed),
    };
    if number::scale(text.trim(), 0).is_none() {
        return Ok(parsed);
    }
    let problem = diagnostic!(problem);
    Err(rejection(text, diagnostic!("{}, or if it is Unix seconds, set `time_unit` to s", problem)))
}

/// Parses the `utc_offset` option.
pub(crate) fn parse_offset(text: &str) -> Result<Offset, Error> {
    spellings::offset(text).ok_or_else(|| {
        Error::invalid(diagnostic!(
            "`utc_offset` is {}; write it like +01:00 or -05:00, or give a name to `time_zone`",
            quote(text)
        ))
    })
}

fn read<'a>(text: &'a str, style: &TimeStyle) -> Result<(i64, Option<Guess>), TimeError<'a>> {
    let by_format = style.format.as_ref().and_then(|format| strftime::parse(format, text));
    let (time_ms, guess) = match by_format {
        Some(written) => zone::resolve(written, style, Timestamp::now)?,
        None => match read_number(text, style.unit) {
            Some(time_ms) => (time_ms?, None),
            None => zone::resolve(spellings::parse(text, style)?, style, Timestamp::now)?,
        },
    };
    RANGE_MS.contains(&time_ms).then_some((time_ms, guess)).ok_or(TimeError::OutOfRange)
}

/// Returns `None` if the text is not a number.
fn read_number(text: &str, unit: Option<TimeUnit>) -> Option<Result<i64, TimeError<'static>>> {
    let power = match unit.unwrap_or(TimeUnit::Seconds) {
        TimeUnit::Seconds => 3,
        TimeUnit::Millis => 0,
        TimeUnit::Micros => -3,
        TimeUnit::Nanos => -6,
    };
    let time_ms = number::scale(text, power)?;
    if unit.is_none() && time_ms.unsigned_abs() / 1000 >= LOOKS_LIKE_MILLIS {
        return Some(Err(TimeError::UnknownUnit(number::scale(text, 0)?.unsigned_abs())));
    }
    Some(Ok(time_ms))
}

#[cold]
fn rejection(text: &str, problem: Diagnostic) -> Error {
    Error::of_record(Reason::BadTime, diagnostic!("time {} {}", quote(text), problem))
}

#[cold]
fn advice(error: TimeError<'_>, style: &TimeStyle) -> Diagnostic {
    match error {
        TimeError::Unreadable => match &style.format {
            Some(format) => diagnostic!("does not fit `time_format` {}", quote(format)),
            None => diagnostic!(
                "is not a valid time in any spelling that topkd knows, such as Unix seconds or \
                 2026-01-05T10:00:00Z; give its strftime pattern as `time_format`"
            ),
        },
        TimeError::AmbiguousOrder => diagnostic!(
            "is ambiguous: the day or the month could come first; set `date_order` to {}",
            Diagnostic::advice("date_order", "dmy or mdy")
        ),
        TimeError::UnknownZone(name) => {
            let problem = match style.zone.as_ref().and_then(|zone| zone.iana_name()) {
                Some(zone) => format!("is in {name}, which {zone} did not use at that time"),
                None => format!("is not a valid time by itself, since {name} is no offset"),
            };
            let zone = zone::usual_zone_of(name).unwrap_or("the IANA name of its zone");
            diagnostic!("{}; set `time_zone` to {}, or wherever it was written", problem, zone)
        }
        TimeError::UnknownUnit(19_700_101_000_000..21_000_000_000_000) => diagnostic!(
            "looks like a date and a time without separators; set `time_format` to %Y%m%d%H%M%S"
        ),
        TimeError::UnknownUnit(number) => {
            let (name, unit) = match number / LOOKS_LIKE_MILLIS {
                ..1000 => ("milliseconds", "ms"),
                1000..1_000_000 => ("microseconds", "us"),
                _ => ("nanoseconds", "ns"),
            };
            diagnostic!("looks like {}; set `time_unit` to {}, or send Unix seconds", name, unit)
        }
        TimeError::OutOfRange => diagnostic!("lies outside the years 0 to 9999; check `time_unit`"),
    }
}
