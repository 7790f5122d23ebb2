//! Parses the common spellings of a time, to Unix milliseconds.

use std::ops::RangeInclusive;

use jiff::civil::Date;

use super::number;
use crate::ingest::diagnostics::{Error, diagnostic, quote};

/// The years 0000 to 9999.
pub(crate) const RANGE_MS: RangeInclusive<i64> = -62_167_219_200_000..=253_402_300_799_999;
/// As seconds this is the year 5138; as milliseconds, 1973.
const LOOKS_LIKE_MILLIS: u64 = 100_000_000_000;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DateOrder {
    DayFirst,
    MonthFirst,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TimeUnit {
    Seconds,
    Millis,
    Micros,
    Nanos,
}

/// How to read times that leave out their date order, their unit or their offset.
#[derive(Debug, Clone, Default)]
pub(crate) struct TimeStyle {
    pub(crate) order: Option<DateOrder>,
    pub(crate) unit: Option<TimeUnit>,
    pub(crate) offset_seconds: Option<i64>,
}

enum TimeError {
    Unreadable,
    AmbiguousOrder,
    LooksLikeMillis,
    OutOfRange,
}

/// Parses the `from` or `to` of a read.
pub(crate) fn parse_time_ms(text: &str) -> Result<i64, Error> {
    read(text.trim(), &TimeStyle::default()).map_err(|error| {
        let problem = match error {
            TimeError::LooksLikeMillis => "looks like milliseconds",
            TimeError::OutOfRange => "is out of range",
            TimeError::Unreadable | TimeError::AmbiguousOrder => "is not a time",
        };
        Error::invalid(format!(
            "{} {problem}; use Unix seconds, or RFC 3339 such as 2026-01-05T10:00:00Z",
            quote(text)
        ))
    })
}

/// Parses the time of an event.
pub(crate) fn parse(text: &str, style: &TimeStyle) -> Result<i64, Error> {
    read(text.trim(), style).map_err(|error| {
        let problem = match error {
            TimeError::Unreadable => {
                "is not a valid time; use Unix seconds, or RFC 3339 such as 2026-01-05T10:00:00Z"
            }
            TimeError::AmbiguousOrder => {
                "is ambiguous: the day or the month could come first; set `date_order` to dmy or mdy"
            }
            TimeError::LooksLikeMillis => {
                "looks like milliseconds or finer; send Unix seconds, or set `time_unit` to ms, us or ns"
            }
            TimeError::OutOfRange => "lies outside the years 0 to 9999; check `time_unit`",
        };
        Error::invalid(diagnostic!("time {} {}", quote(text), diagnostic!(problem)))
    })
}

/// Parses the time of a record, and rejects a small number that is probably a date.
pub(crate) fn parse_field(text: &str, style: &TimeStyle) -> Result<i64, Error> {
    let time_ms = parse(text, style)?;
    let probably = match time_ms / 1000 {
        _ if style.unit.is_some() => return Ok(time_ms),
        30_000..60_000 => "a spreadsheet's day number",
        19_700_101..21_000_000 => "a date without separators",
        _ => return Ok(time_ms),
    };
    if number::scale(text.trim(), 0).is_none() {
        return Ok(time_ms);
    }
    Err(Error::invalid(diagnostic!(
        "time {} looks like {}; write it as 2026-01-05, \
         or set `time_unit` to s if it is Unix seconds",
        quote(text),
        probably
    )))
}

/// Parses the `utc_offset` option, to seconds.
pub(crate) fn parse_offset(text: &str) -> Result<i64, Error> {
    let mut rest = TimeParser(text.as_bytes());
    rest.offset().filter(|_| rest.0.is_empty()).ok_or_else(|| {
        Error::invalid(diagnostic!(
            "`utc_offset` is {}; write it like +01:00 or -05:00",
            quote(text)
        ))
    })
}

fn read(text: &str, style: &TimeStyle) -> Result<i64, TimeError> {
    let power = match style.unit.unwrap_or(TimeUnit::Seconds) {
        TimeUnit::Seconds => 3,
        TimeUnit::Millis => 0,
        TimeUnit::Micros => -3,
        TimeUnit::Nanos => -6,
    };
    let time_ms = match number::parse_short(text) {
        Some(seconds) if power == 3 => seconds.saturating_mul(1000),
        _ => match number::scale(text, power) {
            Some(scaled) => scaled.value.unwrap_or(i64::MAX),
            None => return read_calendar(text, style),
        },
    };
    if style.unit.is_none() && time_ms.unsigned_abs() / 1000 >= LOOKS_LIKE_MILLIS {
        return Err(TimeError::LooksLikeMillis);
    }
    RANGE_MS.contains(&time_ms).then_some(time_ms).ok_or(TimeError::OutOfRange)
}

fn read_calendar(text: &str, style: &TimeStyle) -> Result<i64, TimeError> {
    const EPOCH: Date = Date::constant(1970, 1, 1);
    let mut rest = TimeParser(text.as_bytes());
    let (year, month, day) = rest.date(style.order).ok_or(TimeError::Unreadable)??;
    let date = Date::new(year as i16, month as i8, day as i8).map_err(|_| TimeError::Unreadable)?;
    let clock_ms = if rest.0.is_empty() { Some(0) } else { rest.clock_ms() };
    let offset_seconds =
        if rest.0.is_empty() { style.offset_seconds.or(Some(0)) } else { rest.offset() };
    match (clock_ms, offset_seconds, rest.0) {
        (Some(clock_ms), Some(offset_seconds), []) => {
            let time_ms = (date.duration_since(EPOCH).as_secs() - offset_seconds) * 1000 + clock_ms;
            RANGE_MS.contains(&time_ms).then_some(time_ms).ok_or(TimeError::OutOfRange)
        }
        _ => Err(TimeError::Unreadable),
    }
}

/// Holds the part of a time that has not been read yet.
struct TimeParser<'a>(&'a [u8]);

impl<'a> TimeParser<'a> {
    fn run(&mut self, test: impl Fn(&u8) -> bool) -> &'a [u8] {
        let (run, rest) = self.0.split_at(self.0.iter().take_while(|byte| test(byte)).count());
        self.0 = rest;
        run
    }

    fn one_of(&mut self, bytes: &[u8]) -> Option<u8> {
        let (&first, rest) = self.0.split_first().filter(|(first, _)| bytes.contains(first))?;
        self.0 = rest;
        Some(first)
    }

    fn number(&mut self, digits: RangeInclusive<usize>) -> Option<i64> {
        let run = self.run(u8::is_ascii_digit);
        digits.contains(&run.len()).then(|| value_of(run))
    }

    /// Takes the next word if `meaning` recognises it.
    fn word<T>(&mut self, meaning: impl Fn(&[u8]) -> Option<T>) -> Option<T> {
        let mut ahead = TimeParser(self.0);
        // Newer locale data puts a narrow no-break space before AM and PM.
        ahead.0 = ahead.0.strip_prefix("\u{202f}".as_bytes()).unwrap_or(ahead.0);
        ahead.run(|&byte| byte == b' ');
        let found = meaning(ahead.run(u8::is_ascii_alphabetic))?;
        self.0 = ahead.0;
        Some(found)
    }

    /// Takes an English name that may be shortened to three letters, and gives its number, from 1.
    fn name(&mut self, names: &[&str]) -> Option<i64> {
        self.word(|word| {
            let starts = |name: &&str| {
                name.as_bytes().get(..word.len()).is_some_and(|cut| cut.eq_ignore_ascii_case(word))
            };
            names.iter().position(starts).filter(|_| word.len() >= 3).map(|at| at as i64 + 1)
        })
    }

    fn gap(&mut self) -> Option<u8> {
        self.run(|byte| b" ,./-".contains(byte)).first().copied()
    }

    /// The year, month and day.
    fn date(&mut self, order: Option<DateOrder>) -> Option<Result<(i64, i64, i64), TimeError>> {
        if self.name(&WEEKDAYS).is_some() {
            self.gap()?;
        }
        if let Some(month) = self.name(&MONTHS) {
            self.gap()?;
            let day = self.number(1..=2)?;
            self.gap()?;
            return Some(Ok((self.number(4..=4)?, month, day)));
        }
        let first = self.run(u8::is_ascii_digit);
        let mark = self.gap()?;
        let named_month = self.name(&MONTHS);
        let second = named_month.or_else(|| self.number(1..=2))?;
        self.gap()?;
        let (first, year) = match first.len() {
            4 => return Some(Ok((value_of(first), second, self.number(1..=2)?))),
            1 | 2 => (value_of(first), self.number(4..=4)?),
            _ => return None,
        };
        let is_day_first = match order {
            _ if named_month.is_some() => true,
            Some(order) => order == DateOrder::DayFirst,
            // No country writes the month first between dots.
            None if mark == b'.' || first > 12 || first == second => true,
            None if second > 12 => false,
            None => return Some(Err(TimeError::AmbiguousOrder)),
        };
        Some(Ok(if is_day_first { (year, second, first) } else { (year, first, second) }))
    }

    /// The time of day, including the separator that follows the date.
    fn clock_ms(&mut self) -> Option<i64> {
        self.one_of(b"Tt :,_")?;
        self.run(|&byte| byte == b' ');
        let mut hour = self.number(1..=2)?;
        self.one_of(b":")?;
        let minute = self.number(2..=2)?;
        let (mut second, mut millis) = (0, 0);
        if self.one_of(b":").is_some() {
            second = self.number(2..=2)?;
            if self.one_of(b".,").is_some() {
                let digits = Some(self.run(u8::is_ascii_digit)).filter(|run| !run.is_empty())?;
                millis = value_of(&[0, 1, 2].map(|place| *digits.get(place).unwrap_or(&b'0')));
            }
        }
        let half = |word: &[u8]| [b"am", b"pm"].iter().position(|x| word.eq_ignore_ascii_case(*x));
        if let Some(half) = self.word(half) {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + 12 * half as i64)?;
        }
        // Unix time has no leap second, so second 60 is read as 59.
        (hour < 24 && minute < 60 && second <= 60)
            .then(|| ((hour * 60 + minute) * 60 + second.min(59)) * 1000 + millis)
    }

    /// An offset from UTC, in seconds.
    fn offset(&mut self) -> Option<i64> {
        let is_utc = |word: &[u8]| {
            ["z", "utc", "gmt"].iter().find(|name| word.eq_ignore_ascii_case(name.as_bytes()))
        };
        if self.word(is_utc).is_some() && self.0.is_empty() {
            return Some(0);
        }
        let spaces = self.run(|&byte| byte == b' ');
        let sign = match self.one_of(b"+-") {
            Some(b'-') => -1,
            Some(_) => 1,
            // A query string turns a plus into a space.
            None if !spaces.is_empty() && self.0.get(2) == Some(&b':') => 1,
            None => return None,
        };
        let digits = self.run(u8::is_ascii_digit);
        let (hours, minutes) = match (digits.len(), self.one_of(b":")) {
            (1 | 2, Some(_)) => (value_of(digits), self.number(2..=2)?),
            (1 | 2, None) => (value_of(digits), 0),
            (4, None) => (value_of(&digits[..2]), value_of(&digits[2..])),
            _ => return None,
        };
        (hours < 24 && minutes < 60).then_some(sign * (hours * 60 + minutes) * 60)
    }
}

fn value_of(digits: &[u8]) -> i64 {
    digits.iter().fold(0, |value, digit| value * 10 + i64::from(digit - b'0'))
}
