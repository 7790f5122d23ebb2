//! The fields of one record, from any format, to an entry.

use std::borrow::Cow;

use super::columns::Columns;
use super::error::{Error, quote};
use super::number::{self, Decimal};
use super::record_options::{Direction, MAX_ITEM_FIELDS, RecordOptions};
use super::time;
use crate::sketch::ARRIVAL;

/// The roles of a record. The parts of the item fill those from `ITEM` on.
pub(super) const WEIGHT: usize = 0;
pub(super) const TIME: usize = 1;
pub(super) const OP: usize = 2;
pub(super) const ITEM: usize = 3;
pub(super) const ROLES: usize = ITEM + MAX_ITEM_FIELDS;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Op {
    Insert,
    Delete,
}

#[derive(Debug, Clone, Default)]
pub(super) enum Value<'a> {
    #[default]
    Missing,
    Text(Cow<'a, str>),
    /// A JSON number, whose point is always a decimal point.
    Number(&'a str),
}

impl Value<'_> {
    fn text(&self) -> Option<&str> {
        match self {
            Self::Missing => None,
            Self::Text(text) => Some(text),
            Self::Number(text) => Some(text),
        }
    }

    /// The text of a weight, time or op, unless it is blank.
    fn filled(&self) -> Option<&str> {
        self.text().map(str::trim).filter(|text| !text.is_empty())
    }
}

pub(super) type Values<'a> = [Value<'a>; ROLES];

#[derive(Debug, Clone, Copy)]
pub(super) struct Field<'a> {
    pub(super) name: &'a str,
    /// Whether a table must have the column: it is the item, or the caller named it.
    pub(super) is_required: bool,
}

/// Which field plays each role: the weight, the time, the op, or a piece of the item.
pub(super) struct Fields<'a> {
    roles: [Option<Field<'a>>; ROLES],
    options: &'a RecordOptions,
    pub(super) decimal: Option<Decimal>,
}

impl<'a> Fields<'a> {
    /// Without an `item_field`, fields that are not named go by the keys of an entry.
    pub(super) fn new(options: &'a RecordOptions) -> Self {
        let mut fields = Self::with_default_item(options, "item");
        if options.item_fields.is_empty() {
            for (role, name) in [(WEIGHT, "weight"), (TIME, "time"), (OP, "op")] {
                fields.roles[role].get_or_insert(Field { name, is_required: false });
            }
        }
        fields
    }

    /// Only the named fields, and `item` if no `item_field` is.
    pub(super) fn with_default_item(options: &'a RecordOptions, item: &'a str) -> Self {
        let required = |name: &'a str| Field { name, is_required: true };
        let mut roles = [None; ROLES];
        roles[WEIGHT] = options.weight_field.as_deref().map(required);
        roles[TIME] = options.time_field.as_deref().map(required);
        roles[OP] = options.op_field.as_deref().map(required);
        roles[ITEM] = Some(required(item));
        for (role, name) in roles[ITEM..].iter_mut().zip(&options.item_fields) {
            *role = Some(required(name));
        }
        Self { roles, options, decimal: options.decimal }
    }

    pub(super) fn with_default_time(mut self, name: &'a str) -> Self {
        self.roles[TIME].get_or_insert(Field { name, is_required: false });
        self
    }

    /// The roles in use, with their fields.
    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, Field<'a>)> {
        self.roles.iter().enumerate().filter_map(|(role, field)| Some((role, (*field)?)))
    }

    /// Adds a record's entry, or skips it.
    pub(super) fn push(&self, values: &Values<'_>, columns: &mut Columns) -> Result<(), Error> {
        // Logs write a dash for no value.
        let weight = values[WEIGHT].filled().filter(|&text| text != "-");
        let lacks = |&(role, field): &(usize, Field<'_>)| match role {
            WEIGHT => field.is_required && weight.is_none(),
            TIME => field.is_required && self.options.needs_time && values[TIME].filled().is_none(),
            OP => false,
            _ => values[role].text().is_none(),
        };
        if let Some((_, field)) = self.iter().find(lacks) {
            if self.options.skip_missing {
                columns.skip();
                return Ok(());
            }
            return Err(Error::invalid(format!(
                "the record has no value for {}; check the name, \
                 or set on_missing to skip to pass over such records",
                quote(field.name)
            )));
        }
        let weight = match (&values[WEIGHT], weight) {
            (_, None) => 1,
            (Value::Number(_), Some(text)) => number::parse_weight(text)?,
            (_, Some(text)) => number::parse_written(text, self.decimal)?,
        };
        let op = values[OP].filled().map(parse_op).transpose()?;
        let weight = signed_weight(weight, op, self.options.direction)?;
        let time_ms = match values[TIME].filled() {
            Some(text) => time::parse_field(text, &self.options.time_style)?,
            None => ARRIVAL,
        };
        for (index, part) in values[ITEM..].iter().map_while(Value::text).enumerate() {
            if index > 0 {
                columns.text.push(b' ');
            }
            columns.text.extend_from_slice(part.as_bytes());
        }
        columns.end_entry(weight, time_ms)
    }
}

fn parse_op(text: &str) -> Result<Op, Error> {
    let is_any = |names: [&str; 3]| names.iter().any(|name| name.eq_ignore_ascii_case(text));
    if is_any(["insert", "add", "+"]) {
        Ok(Op::Insert)
    } else if is_any(["delete", "remove", "-"]) {
        Ok(Op::Delete)
    } else {
        Err(unknown_op(text))
    }
}

pub(super) fn unknown_op(text: &str) -> Error {
    Error::invalid(format!("op {} is not known; use \"insert\" or \"delete\"", quote(text)))
}

/// The weight as a batch holds it: negative for a delete.
#[inline(always)]
pub(super) fn signed_weight(
    weight: i64,
    op: Option<Op>,
    direction: Direction,
) -> Result<i64, Error> {
    // Inserts and deletes come in no order, so the usual case does not branch on which it is.
    let is_delete = (op == Some(Op::Delete)) | (direction == Direction::Delete);
    let is_signed = direction == Direction::Both && op.is_none();
    let agrees = match direction {
        Direction::Both => true,
        Direction::Insert => op != Some(Op::Delete),
        Direction::Delete => op != Some(Op::Insert),
    };
    if agrees && weight >= if is_signed { -i64::MAX } else { 0 } {
        return Ok(std::hint::select_unpredictable(is_delete, -weight, weight));
    }
    Err(bad_sign(weight, direction))
}

#[cold]
fn bad_sign(weight: i64, direction: Direction) -> Error {
    Error::invalid(match (weight, direction) {
        (i64::MIN, _) => "a weight is past the limit of 2^63 - 1; use a larger unit",
        (..0, Direction::Both) => "a negative weight cannot go with an op; give one or the other",
        (..0, _) => {
            "a negative weight is a delete only on /events; send it there, or make it positive"
        }
        _ => "the op contradicts the route; send a mix of inserts and deletes to /events",
    })
}
