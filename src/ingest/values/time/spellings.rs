//! The calendar times that need no `time_format`. jiff reads ISO 8601. The rest are read by one
//! loose grammar, since trying a pattern for each of their many variants would be slow.

use std::ops::RangeInclusive;

use jiff::civil::Time;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

use super::written::{DateOrder, TimeError, TimeStyle, WrittenTime, is_abbreviation, is_utc};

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

pub(super) fn parse<'a>(
    text: &'a str,
    style: &TimeStyle,
) -> Result<WrittenTime<'a>, TimeError<'a>> {
    if let Some(written) = common_log(text).or_else(|| iso_8601(text)) {
        return Ok(written);
    }
    let mut rest = TimeParser(text.as_bytes());
    let (year, month, day) = rest.date(style).ok_or(TimeError::Unreadable)??;
    let time = match rest.0 {
        [] if year.is_some() => Time::MIN,
        _ => rest.time_of_day().ok_or(TimeError::Unreadable)?,
    };
    let (year, month, day) = (year.map(|it| it as i16), month as i8, day as i8);
    let written = WrittenTime { year, month, day, time, offset: None, abbreviation: None };
    rest.tail(written).ok_or(TimeError::Unreadable)
}

/// An offset such as `+01:00`, `-0500` or `Z`, and nothing else.
pub(super) fn offset(text: &str) -> Option<Offset> {
    let mut rest = TimeParser(text.as_bytes());
    let names_utc = rest.word(|word| is_utc(word).then_some(())).is_some();
    if names_utc && rest.0.is_empty() {
        return Some(Offset::UTC);
    }
    rest.offset().filter(|_| rest.0.is_empty())
}

/// `05/Jan/2026:10:00:00 +0000`. The loose grammar reads it too, but in as long as the rest of a
/// log's line takes.
fn common_log(text: &str) -> Option<WrittenTime<'static>> {
    let bytes: &[u8; 26] = text.as_bytes().try_into().ok()?;
    ([2, 6, 11, 14, 17, 20].map(|at| bytes[at]) == *b"//::: ").then_some(())?;
    let pair = |at: usize| {
        let digits = &bytes[at..at + 2];
        digits.iter().all(u8::is_ascii_digit).then(|| value_of(digits) as i8)
    };
    let name = [bytes[3], bytes[4], bytes[5]].map(|letter| letter.to_ascii_lowercase());
    let month = MONTHS.iter().position(|month| month.as_bytes()[..3] == name)? as i8 + 1;
    let sign = [1, -1][b"+-".iter().position(|&sign| sign == bytes[21])?];
    let (hours, minutes) = (pair(22).filter(|&it| it < 24)?, pair(24).filter(|&it| it < 60)?);
    Some(WrittenTime {
        year: Some(i16::from(pair(7)?) * 100 + i16::from(pair(9)?)),
        month,
        day: pair(0)?,
        time: Time::new(pair(12)?, pair(15)?, pair(18)?, 0).ok()?,
        offset: Offset::from_seconds(sign * (i32::from(hours) * 60 + i32::from(minutes)) * 60).ok(),
        abbreviation: None,
    })
}

fn iso_8601(text: &str) -> Option<WrittenTime<'static>> {
    // A failure costs jiff an allocation, so other spellings are ruled out first.
    text.as_bytes().first_chunk::<4>().filter(|year| year.iter().all(u8::is_ascii_digit))?;
    let pieces = Pieces::parse(text).ok()?;
    let offset = pieces.to_numeric_offset();
    if offset.is_none() && pieces.time_zone_annotation().is_some() {
        return None;
    }
    let (date, time) = (pieces.date(), pieces.time().unwrap_or(Time::MIN));
    let (year, month, day) = (Some(date.year()), date.month(), date.day());
    Some(WrittenTime { year, month, day, time, offset, abbreviation: None })
}

/// The year, if it has been read, the month and the day.
type DateParts = (Option<i32>, i32, i32);

/// Holds the part of a time that has not been read yet.
#[derive(Clone, Copy)]
struct TimeParser<'a>(&'a [u8]);

impl<'a> TimeParser<'a> {
    fn run(&mut self, test: impl Fn(&u8) -> bool) -> &'a [u8] {
        let (run, rest) = self.0.split_at(self.0.iter().take_while(|byte| test(byte)).count());
        self.0 = rest;
        run
    }

    fn spaces(&mut self) -> &'a [u8] {
        self.run(|&byte| byte == b' ')
    }

    fn one_of(&mut self, bytes: &[u8]) -> Option<u8> {
        let (&first, rest) = self.0.split_first().filter(|(first, _)| bytes.contains(first))?;
        self.0 = rest;
        Some(first)
    }

    fn number(&mut self, digits: RangeInclusive<usize>) -> Option<i32> {
        let run = self.run(u8::is_ascii_digit);
        digits.contains(&run.len()).then(|| value_of(run))
    }

    /// Takes what `read` takes, but only if it succeeds.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        read(&mut ahead).inspect(|_| *self = ahead)
    }

    /// Takes the next word if `meaning` recognises it.
    fn word<T>(&mut self, meaning: impl Fn(&'a str) -> Option<T>) -> Option<T> {
        self.attempt(|rest| {
            // Newer locale data puts a narrow no-break space before AM and PM.
            rest.0 = rest.0.strip_prefix("\u{202f}".as_bytes()).unwrap_or(rest.0);
            rest.spaces();
            let letters = Some(rest.run(u8::is_ascii_alphabetic)).filter(|it| !it.is_empty())?;
            meaning(str::from_utf8(letters).ok()?)
        })
    }

    /// Takes an English name that may be shortened to three letters, and gives its number, from 1.
    fn name(&mut self, names: &[&str]) -> Option<i32> {
        self.word(|word| {
            let starts = |name: &&str| {
                name.get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word))
            };
            names.iter().position(starts).filter(|_| word.len() >= 3).map(|at| at as i32 + 1)
        })
    }

    fn gap(&mut self) -> Option<u8> {
        self.run(|byte| b" ,./-".contains(byte)).first().copied()
    }

    fn year(&mut self) -> Option<i32> {
        self.attempt(|rest| rest.gap().and_then(|_| rest.number(4..=4)))
    }

    fn date(&mut self, style: &TimeStyle) -> Option<Result<DateParts, TimeError<'a>>> {
        if self.name(&WEEKDAYS).is_some() {
            self.gap()?;
        }
        if let Some(month) = self.name(&MONTHS) {
            self.gap()?;
            let day = self.number(1..=2)?;
            return Some(Ok((self.year(), month, day)));
        }
        let first = self.run(u8::is_ascii_digit);
        let mark = self.gap()?;
        let named_month = self.name(&MONTHS);
        let second = named_month.or_else(|| self.number(1..=2))?;
        let (first, year) = match first.len() {
            4 => {
                self.gap()?;
                return Some(Ok((Some(value_of(first)), second, self.number(1..=2)?)));
            }
            1 | 2 => (value_of(first), Some(self.year()?)),
            _ => return None,
        };
        let is_day_first = match style.order {
            _ if named_month.is_some() => true,
            Some(order) => order == DateOrder::DayFirst,
            // The pattern has decided the order, and this date did not fit it.
            None if style.format.is_some() => return None,
            // No country writes the month first between dots.
            None if mark == b'.' || first > 12 || first == second => true,
            None if second > 12 => false,
            None => return Some(Err(TimeError::AmbiguousOrder)),
        };
        Some(Ok(if is_day_first { (year, second, first) } else { (year, first, second) }))
    }

    /// The time of day, including the separator that follows the date.
    fn time_of_day(&mut self) -> Option<Time> {
        self.one_of(b"Tt :,_")?;
        self.spaces();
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
        let half = |word: &str| ["am", "pm"].iter().position(|it| word.eq_ignore_ascii_case(it));
        if let Some(half) = self.word(half) {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + 12 * half as i32)?;
        }
        // Unix time has no leap second, so second 60 is read as 59.
        let second = if second == 60 { 59 } else { second };
        Time::new(hour as i8, minute as i8, second as i8, millis * 1_000_000).ok()
    }

    /// Reads what follows the time of day: a zone, and a year if none came before, in any order.
    fn tail(&mut self, mut written: WrittenTime<'a>) -> Option<WrittenTime<'a>> {
        while !self.0.is_empty() {
            // Go adds its monotonic clock, and JavaScript adds the zone's long name.
            let is_remark = self.0.starts_with(b" m=") || self.0.starts_with(b" (");
            if is_remark && written.offset.is_some() {
                break;
            } else if let Some(offset) = self.attempt(Self::offset) {
                // For a zone that has no abbreviation, Go writes the offset twice.
                written.offset.replace(offset).is_none_or(|first| first == offset).then_some(())?;
            } else if let Some(word) = self.word(|it| is_abbreviation(it).then_some(it)) {
                written.abbreviation.replace(word).is_none().then_some(())?;
            } else {
                written.year.replace(self.year()? as i16).is_none().then_some(())?;
            }
        }
        Some(written)
    }

    fn offset(&mut self) -> Option<Offset> {
        let spaces = self.spaces();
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
        let seconds = (hours < 24 && minutes < 60).then_some(sign * (hours * 60 + minutes) * 60)?;
        Offset::from_seconds(seconds).ok()
    }
}

fn value_of(digits: &[u8]) -> i32 {
    digits.iter().fold(0, |value, digit| value * 10 + i32::from(digit - b'0'))
}
