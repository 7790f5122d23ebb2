//! The options for reading times, and the parts of a time as it was written.

use jiff::civil::Time;
use jiff::tz::{Offset, TimeZone};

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

/// How to read times that do not say everything themselves.
#[derive(Debug, Clone, Default)]
pub(crate) struct TimeStyle {
    pub(crate) order: Option<DateOrder>,
    pub(crate) unit: Option<TimeUnit>,
    /// A `strftime` pattern, which is tried before the usual spellings.
    pub(crate) format: Option<String>,
    /// At most one of `offset` and `zone` is set.
    pub(crate) offset: Option<Offset>,
    pub(crate) zone: Option<TimeZone>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct WrittenTime<'a> {
    pub(super) year: Option<i16>,
    pub(super) month: i8,
    pub(super) day: i8,
    pub(super) time: Time,
    pub(super) offset: Option<Offset>,
    /// A zone's short name, such as CET. It matters only if there is no offset.
    pub(super) abbreviation: Option<&'a str>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum TimeError<'a> {
    Unreadable,
    AmbiguousOrder,
    /// It holds the abbreviation, which `time_zone` does not explain.
    UnknownZone(&'a str),
    /// It holds a number that is too large for Unix seconds.
    UnknownUnit(u64),
    OutOfRange,
}

pub(super) fn is_utc(abbreviation: &str) -> bool {
    ["z", "utc", "gmt"].iter().any(|name| abbreviation.eq_ignore_ascii_case(name))
}

pub(super) fn is_abbreviation(word: &str) -> bool {
    let is_capitals = word.bytes().all(|byte| byte.is_ascii_uppercase());
    is_utc(word) || (is_capitals && matches!(word.len(), 3..=5))
}
