//! Places a date and a time of day on the time line, given the zone and the year that it may lack.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use super::written::{TimeError, TimeStyle, WrittenTime, is_utc};
use crate::ingest::diagnostics::{Error, Guess, quote};

/// A time with no year may be this far ahead and still be of this year, since clocks differ. A
/// window takes events from no further ahead.
const CLOCK_SKEW_MS: i64 = 5 * 60_000;
/// No zone is further ahead of UTC.
const LARGEST_OFFSET_MS: i64 = 14 * 3_600_000;

/// A well-known zone for each of the commonest abbreviations. It serves only for advice, since
/// many abbreviations have several meanings.
const ZONES: [(&str, &[&str]); 14] = [
    ("Europe/Berlin", &["CET", "CEST"]),
    ("Europe/London", &["BST"]),
    ("Europe/Lisbon", &["WET", "WEST"]),
    ("Europe/Athens", &["EET", "EEST"]),
    ("Europe/Moscow", &["MSK"]),
    ("America/New_York", &["EST", "EDT"]),
    ("America/Chicago", &["CST", "CDT"]),
    ("America/Denver", &["MST", "MDT"]),
    ("America/Los_Angeles", &["PST", "PDT"]),
    ("Asia/Kolkata", &["IST"]),
    ("Asia/Tokyo", &["JST"]),
    ("Asia/Seoul", &["KST"]),
    ("Australia/Sydney", &["AEST", "AEDT"]),
    ("Pacific/Auckland", &["NZST", "NZDT"]),
];

pub(super) fn usual_zone_of(abbreviation: &str) -> Option<&'static str> {
    ZONES.iter().find(|(_, known)| known.contains(&abbreviation)).map(|(zone, _)| *zone)
}

/// Parses the `time_zone` option.
pub(crate) fn parse_zone(name: &str) -> Result<TimeZone, Error> {
    TimeZone::get(name.trim()).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
        let example = usual_zone_of(name).unwrap_or("Europe/Berlin");
        let problem = format!("is {}; give an IANA name, such as {example}", quote(name));
        Error::of_option("time_zone", problem)
    })
}

/// Unix milliseconds. A time with no year is the latest such time that is not in the future.
pub(super) fn resolve<'a>(
    written: WrittenTime<'a>,
    style: &TimeStyle,
    now: impl FnOnce() -> Timestamp,
) -> Result<(i64, Option<Guess>), TimeError<'a>> {
    if let Some(year) = written.year {
        return in_year(year, written, style);
    }
    let now = now();
    let next_year = Offset::UTC.to_datetime(now).year() + 1;
    let has_zone = written.offset.or(style.offset).is_some() || style.zone.is_some();
    let mut year_guess = None;
    let mut error = TimeError::Unreadable;
    // Eight years may pass between one 29 February and the next.
    for year in (next_year - 9..=next_year).rev() {
        match in_year(year, written, style) {
            Ok((time_ms, guess)) => match time_ms - now.as_millisecond() {
                ..=CLOCK_SKEW_MS => return Ok((time_ms, guess.or(year_guess))),
                ..=LARGEST_OFFSET_MS if !has_zone => year_guess = Some(Guess::LastYear),
                _ => {}
            },
            Err(TimeError::Unreadable) => {}
            Err(other) => error = other,
        }
    }
    Err(error)
}

fn in_year<'a>(
    year: i16,
    written: WrittenTime<'a>,
    style: &TimeStyle,
) -> Result<(i64, Option<Guess>), TimeError<'a>> {
    let date = Date::new(year, written.month, written.day).map_err(|_| TimeError::Unreadable)?;
    let local = date.to_datetime(written.time);
    let (offset, guess) = match (written.offset, written.abbreviation, &style.zone) {
        (Some(offset), ..) => (offset, None),
        (None, Some(name), _) if is_utc(name) => (Offset::UTC, None),
        (None, Some(name), zone) => {
            let offset = zone.as_ref().and_then(|zone| offset_named(name, local, zone));
            (offset.ok_or(TimeError::UnknownZone(name))?, None)
        }
        (None, None, Some(zone)) => {
            let [before, after] = offsets_at(local, zone);
            (before, (before != after).then_some(Guess::ClockChange))
        }
        (None, None, None) => (style.offset.unwrap_or(Offset::UTC), None),
    };
    // jiff's own timestamps end a day before the year 9999 does.
    let days_as_seconds = date.duration_since(Date::constant(1970, 1, 1)).as_secs();
    let time = written.time;
    let seconds = (i64::from(time.hour()) * 60 + i64::from(time.minute())) * 60
        + i64::from(time.second())
        - i64::from(offset.seconds());
    Ok(((days_as_seconds + seconds) * 1000 + i64::from(time.millisecond()), guess))
}

/// The offsets before and after a change of the clocks. They are equal at any other time.
fn offsets_at(local: DateTime, zone: &TimeZone) -> [Offset; 2] {
    match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } => [offset; 2],
        AmbiguousOffset::Gap { before, after } | AmbiguousOffset::Fold { before, after } => {
            [before, after]
        }
    }
}

/// The offset at which `zone` goes by this abbreviation at the local time, if it does.
fn offset_named(abbreviation: &str, local: DateTime, zone: &TimeZone) -> Option<Offset> {
    offsets_at(local, zone).into_iter().find(|offset| {
        offset.to_timestamp(local).is_ok_and(|time| {
            let info = zone.to_offset_info(time);
            // The IANA database has only numbers for some zones that Java names, such as SGT.
            let is_unnamed = info.abbreviation().starts_with(['+', '-']);
            info.abbreviation() == abbreviation
                || (is_unnamed && usual_zone_of(abbreviation).is_none())
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ingest::values::time::spellings;

    #[test]
    fn a_time_with_no_year_is_the_latest_that_is_not_in_the_future() {
        let berlin = TimeStyle { zone: parse_zone("Europe/Berlin").ok(), ..TimeStyle::default() };
        let utc = TimeStyle::default();
        for (now, style, text, expected, guess) in [
            ("2027-01-02T12:00Z", &utc, "Dec 31 23:59:58", "2026-12-31T23:59:58Z", None),
            ("2027-01-02T12:00Z", &utc, "Jan  2 12:04:00", "2027-01-02T12:04:00Z", None),
            ("2027-01-02T12:00Z", &utc, "Jan  4 00:00:00", "2026-01-04T00:00:00Z", None),
            ("2027-01-02T12:00Z", &utc, "Feb 29 00:00:00", "2024-02-29T00:00:00Z", None),
            ("2026-12-31T23:30Z", &berlin, "Jan  1 00:10:00", "2026-12-31T23:10:00Z", None),
            ("2027-01-02T12:00Z", &berlin, "Jan  2 13:00:00", "2027-01-02T12:00:00Z", None),
            (
                "2027-01-02T12:00Z",
                &utc,
                "Jan  2 13:00:00",
                "2026-01-02T13:00:00Z",
                Some(Guess::LastYear),
            ),
        ] {
            let written = spellings::parse(text, style).unwrap();
            let expected = expected.parse::<Timestamp>().unwrap().as_millisecond();
            let resolved = resolve(written, style, || now.parse().unwrap());
            assert_eq!(resolved, Ok((expected, guess)), "{text} at {now}");
        }
    }
}
