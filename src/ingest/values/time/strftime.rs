//! The times that a `time_format` describes.

use jiff::Timestamp;
use jiff::civil::Time;
use jiff::fmt::strtime::{self, BrokenDownTime};
use jiff::tz::{Offset, TimeZone};

use super::written::{WrittenTime, is_abbreviation};
use crate::ingest::diagnostics::{Error, quote};

const MAX_FORMAT_BYTES: usize = 128;
/// Each word of a time that may be a zone's abbreviation costs another attempt.
const MAX_ABBREVIATIONS: usize = 3;

/// Checks a `time_format` by writing a time with it, and reading that back.
pub(crate) fn check_format(format: &str) -> Result<String, Error> {
    let invalid =
        |problem: &str| Error::of_option("time_format", format!("{} {problem}", quote(format)));
    if format.len() > MAX_FORMAT_BYTES {
        return Err(invalid(&format!("is longer than {MAX_FORMAT_BYTES} bytes")));
    }
    let example = Timestamp::constant(1_798_111_111, 123_456_789).to_zoned_datetime(TimeZone::UTC);
    let text = strtime::format(format, &example)
        .map_err(|cause| invalid(&format!("is not a strftime pattern: {cause}")))?;
    parse(format, &text).map(|_| format.into()).ok_or_else(|| {
        invalid("must give at least a month and a day in strftime's codes, as %d/%m/%y %H:%M does")
    })
}

pub(super) fn parse<'a>(format: &str, text: &'a str) -> Option<WrittenTime<'a>> {
    if !format.contains("%Z") {
        return parts(strtime::parse(format, text).ok()?, None);
    }
    // jiff does not parse %Z, so a word of the text takes its place in the pattern.
    let words = text.split(|it: char| !it.is_ascii_alphabetic()).filter(|it| is_abbreviation(it));
    words
        .take(MAX_ABBREVIATIONS)
        .find_map(|word| parts(strtime::parse(format.replace("%Z", word), text).ok()?, Some(word)))
}

fn parts(parsed: BrokenDownTime, abbreviation: Option<&str>) -> Option<WrittenTime<'_>> {
    let (date, time, offset) = match parsed.timestamp() {
        Some(unix) => {
            let utc = Offset::UTC.to_datetime(unix);
            (Some(utc.date()), utc.time(), Some(Offset::UTC))
        }
        None if parsed.hour().is_none() => (parsed.to_date().ok(), Time::MIN, parsed.offset()),
        None => (parsed.to_date().ok(), parsed.to_time().ok()?, parsed.offset()),
    };
    let (year, month, day) = match date {
        Some(date) => (Some(date.year()), date.month(), date.day()),
        None => (parsed.year(), parsed.month()?, parsed.day()?),
    };
    // `%Y` takes a year of two digits as it stands.
    year.is_none_or(|year| year >= 100).then_some(WrittenTime {
        year,
        month,
        day,
        time,
        offset,
        abbreviation,
    })
}
