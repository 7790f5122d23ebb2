//! What the caller says about the records, whatever their format.

use std::sync::Arc;

use regex::Regex;

use super::count_options::CountOptions;
use super::error::{Error, quote};
use super::number::Decimal;
use super::record::field_name;
use super::routed::{Grant, Route};
use super::rules;
use super::time::{self, DateOrder, TimeStyle, TimeUnit};

const MAX_COLUMNS: usize = 1024;
const SKIP_OR_NOT: [(&str, bool); 2] = [("error", false), ("skip", true)];

/// Which of the three write routes the input came by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Insert,
    Delete,
    Both,
}

#[derive(Debug, Clone)]
pub(crate) struct RecordOptions {
    pub(super) direction: Direction,
    pub(crate) count: CountOptions,
    /// In place of `count`: several, each with its sketch.
    pub(crate) routes: Option<Arc<[Route]>>,
    pub(crate) grant: Option<Grant>,
    pub(crate) skip_missing: bool,
    pub(crate) skip_invalid: bool,
    pub(super) pattern: Option<Arc<Regex>>,
    /// The names of a table that has no header.
    pub(super) columns: Option<Vec<String>>,
    /// The field of a JSON record that holds the real record, as a line.
    pub(super) unwrap: Option<String>,
    /// The line or index at which an earlier run stopped. Faults before it are not reported again.
    pub(crate) start: usize,
    /// Whether a record must have the named time. For a line of a file, the time of arrival
    /// would be a wrong default.
    pub(crate) needs_time: bool,
    pub(super) delimiter: Option<u8>,
    pub(super) decimal: Option<Decimal>,
    pub(super) time_style: TimeStyle,
    /// A query names items; it has no use for entry objects.
    pub(super) bare_items_only: bool,
}

impl RecordOptions {
    pub(crate) fn new(direction: Direction) -> Self {
        Self {
            direction,
            count: CountOptions::default(),
            routes: None,
            grant: None,
            skip_missing: false,
            skip_invalid: false,
            pattern: None,
            columns: None,
            unwrap: None,
            start: 0,
            needs_time: false,
            delimiter: None,
            decimal: None,
            time_style: TimeStyle::default(),
            bare_items_only: false,
        }
    }

    /// Takes one parameter; false if there is none of that name.
    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<bool, Error> {
        match key {
            "on_missing" => self.skip_missing = choose(key, value, &SKIP_OR_NOT)?,
            "on_invalid" => self.skip_invalid = choose(key, value, &SKIP_OR_NOT)?,
            "pattern" => {
                let pattern = rules::compile(key, value)?;
                if pattern.capture_names().flatten().next().is_none() {
                    return Err(Error::invalid(
                        "pattern has no named group; write one like (?<path>\\S+)",
                    ));
                }
                set_once(&mut self.pattern, key, pattern)?;
            }
            "columns" => {
                let names = value.split(',').map(|name| name.trim().to_owned());
                let names: Vec<_> = names.take(MAX_COLUMNS + 1).collect();
                if names.len() > MAX_COLUMNS || names.iter().all(String::is_empty) {
                    return Err(Error::invalid(format!(
                        "give columns 1 to {MAX_COLUMNS} names, between commas"
                    )));
                }
                set_once(&mut self.columns, key, names)?;
            }
            "unwrap" => set_once(&mut self.unwrap, key, field_name(key, value)?)?,
            "delimiter" => {
                let names = [("comma", b','), ("semicolon", b';'), ("tab", b'\t'), ("pipe", b'|')];
                let literal = names.iter().find(|(_, byte)| value.as_bytes() == [*byte]);
                let name = literal.map_or(value, |(name, _)| name);
                set_once(&mut self.delimiter, key, choose(key, name, &names)?)?;
            }
            "decimal" => {
                let marks = [("point", Decimal::Point), ("comma", Decimal::Comma)];
                set_once(&mut self.decimal, key, choose(key, value, &marks)?)?;
            }
            "date_order" => {
                let orders = [("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)];
                set_once(&mut self.time_style.order, key, choose(key, value, &orders)?)?;
            }
            "time_unit" => {
                use TimeUnit::{Micros, Millis, Nanos, Seconds};
                let units = [("s", Seconds), ("ms", Millis), ("us", Micros), ("ns", Nanos)];
                set_once(&mut self.time_style.unit, key, choose(key, value, &units)?)?;
            }
            "utc_offset" => {
                set_once(&mut self.time_style.offset_seconds, key, time::parse_offset(value)?)?;
            }
            _ => return self.count.set(key, value),
        }
        Ok(true)
    }

    /// Whether the input is records of the user's own shape.
    pub(super) fn names_fields(&self) -> bool {
        self.routes.is_some()
            || self.count.names_fields()
            || self.pattern.is_some()
            || self.columns.is_some()
            || self.unwrap.is_some()
    }

    pub(super) fn counts(&self) -> impl Iterator<Item = &CountOptions> {
        let routed = self.routes.iter().flat_map(|routes| routes.iter()).map(|route| &route.count);
        routed.chain(self.routes.is_none().then_some(&self.count))
    }

    /// Whether a field that the input cannot have is merely missing, so that other counts go on.
    pub(super) fn is_lenient(&self) -> bool {
        self.routes.is_some() && self.skip_invalid
    }

    /// How many regular expressions each record may meet.
    pub(super) fn expressions(&self) -> usize {
        let in_conditions = self
            .counts()
            .flat_map(|count| &count.conditions)
            .filter(|it| it.has_expression())
            .count();
        usize::from(self.pattern.is_some()) + in_conditions
    }
}

pub(super) fn set_once<T>(option: &mut Option<T>, key: &str, value: T) -> Result<(), Error> {
    match option.replace(value) {
        Some(_) => Err(Error::invalid(format!("{key} is given twice; give it once"))),
        None => Ok(()),
    }
}

pub(super) fn choose<T: Copy>(key: &str, value: &str, choices: &[(&str, T)]) -> Result<T, Error> {
    let chosen = choices.iter().find(|(name, _)| *name == value);
    chosen.map(|(_, choice)| *choice).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        Error::invalid(format!("{key} is {}; use one of {}", quote(value), names.join(", ")))
    })
}
