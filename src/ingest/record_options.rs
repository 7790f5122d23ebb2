//! What the caller says about the records, whatever their format: which fields to read, and how.

use super::error::{Error, quote};
use super::number::Decimal;
use super::time::{self, DateOrder, TimeStyle, TimeUnit};

pub(super) const MAX_ITEM_FIELDS: usize = 8;
const MAX_FIELD_NAME_BYTES: usize = 256;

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
    pub(super) item_fields: Vec<String>,
    pub(super) weight_field: Option<String>,
    pub(super) time_field: Option<String>,
    pub(super) op_field: Option<String>,
    pub(super) skip_missing: bool,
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
            item_fields: Vec::new(),
            weight_field: None,
            time_field: None,
            op_field: None,
            skip_missing: false,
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
            "item_field" if self.item_fields.len() == MAX_ITEM_FIELDS => {
                return Err(Error::invalid(format!(
                    "give item_field at most {MAX_ITEM_FIELDS} times"
                )));
            }
            "item_field" => self.item_fields.push(field_name(key, value)?),
            "weight_field" => set_once(&mut self.weight_field, key, field_name(key, value)?)?,
            "time_field" => set_once(&mut self.time_field, key, field_name(key, value)?)?,
            "op_field" => set_once(&mut self.op_field, key, field_name(key, value)?)?,
            "on_missing" => {
                self.skip_missing = choose(key, value, &[("error", false), ("skip", true)])?;
            }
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
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Whether the input is records of the user's own shape.
    pub(super) fn names_fields(&self) -> bool {
        !self.item_fields.is_empty()
            || self.weight_field.is_some()
            || self.time_field.is_some()
            || self.op_field.is_some()
    }
}

fn field_name(key: &str, value: &str) -> Result<String, Error> {
    if value.trim().is_empty() || value.len() > MAX_FIELD_NAME_BYTES {
        return Err(Error::invalid(format!(
            "{key} must name a field in 1 to {MAX_FIELD_NAME_BYTES} bytes"
        )));
    }
    Ok(value.to_owned())
}

fn set_once<T>(option: &mut Option<T>, key: &str, value: T) -> Result<(), Error> {
    match option.replace(value) {
        Some(_) => Err(Error::invalid(format!("{key} is given twice; give it once"))),
        None => Ok(()),
    }
}

fn choose<T: Copy>(key: &str, value: &str, choices: &[(&str, T)]) -> Result<T, Error> {
    let chosen = choices.iter().find(|(name, _)| *name == value);
    chosen.map(|(_, choice)| *choice).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        Error::invalid(format!("{key} is {}; use one of {}", quote(value), names.join(", ")))
    })
}
