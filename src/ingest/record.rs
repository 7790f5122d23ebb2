//! What every format makes of a record: a value for each wanted field.

use std::borrow::Cow;

use super::error::{Error, quote};
use super::record_options::Direction;
use super::skips::Reason;

/// The most fields that are read from a record, so that a set of them fits a word.
pub(super) const MAX_FIELDS: usize = 64;
const MAX_FIELD_NAME_BYTES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Op {
    Insert,
    Delete,
}

#[derive(Debug, Clone, Default)]
pub(crate) enum Value<'a> {
    #[default]
    Missing,
    Text(Cow<'a, str>),
    /// A number whose point is always a decimal point.
    Number(&'a str),
    /// It cannot be read, which matters only to whatever needs it.
    Faulty(Box<Error>),
}

impl<'a> From<Option<&'a str>> for Value<'a> {
    fn from(text: Option<&'a str>) -> Self {
        text.map_or(Self::Missing, |text| Self::Text(text.into()))
    }
}

impl Value<'_> {
    #[inline]
    pub(super) fn text(&self) -> Option<&str> {
        match self {
            Self::Missing | Self::Faulty(_) => None,
            Self::Text(text) => Some(text),
            Self::Number(text) => Some(text),
        }
    }

    #[inline]
    pub(super) fn checked(&self) -> Result<&Self, Error> {
        match self {
            Self::Faulty(fault) => Err(Error::clone(fault)),
            _ => Ok(self),
        }
    }

    /// The text of a weight, time or op, unless it is blank.
    pub(super) fn filled(&self) -> Result<Option<&str>, Error> {
        Ok(self.checked()?.text().map(str::trim).filter(|text| !text.is_empty()))
    }
}

/// A field that a format must look for. Its value goes to the same index.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Field<'a> {
    pub(crate) name: &'a str,
    /// The option that names it, or that could name another.
    pub(super) option: &'static str,
    /// Whether a header must have the column.
    pub(super) is_required: bool,
}

pub(super) fn field_name(option: &str, name: &str) -> Result<String, Error> {
    if name.trim().is_empty() || name.len() > MAX_FIELD_NAME_BYTES {
        return Err(Error::invalid(format!(
            "{option} must name a field in 1 to {MAX_FIELD_NAME_BYTES} bytes"
        )));
    }
    Ok(name.to_owned())
}

#[cold]
pub(super) fn repeated_key(key: &str) -> Error {
    let detail = format!("the key {} appears twice in one entry; keep one", quote(key));
    Error::of_record(Reason::Malformed, detail)
}

/// `names` in quotes, between commas, up to a few.
pub(super) fn listed(names: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 16;
    let shown: Vec<_> = names.iter().take(SHOWN).map(|name| quote(name.as_ref())).collect();
    shown.join(", ") + if names.len() > SHOWN { ", ..." } else { "" }
}

pub(super) fn unknown_op(text: &str) -> Error {
    let detail = format!("op {} is not known; use \"insert\" or \"delete\"", quote(text));
    Error::of_record(Reason::BadOp, detail)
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
    Error::of_record(
        Reason::BadWeight,
        match (weight, direction) {
            (i64::MIN, _) => "a weight is past the limit of 2^63 - 1; use a larger unit",
            (..0, Direction::Both) => {
                "a negative weight cannot go with an op; give one or the other"
            }
            (..0, _) => {
                "a negative weight is a delete only on /events; send it there, or make it positive"
            }
            _ => "the op contradicts the route; send a mix of inserts and deletes to /events",
        },
    )
}
