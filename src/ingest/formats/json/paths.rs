//! Picks named fields out of a JSON record in one pass.
//!
//! The path `a.b` finds `{"a": {"b": 1}}` and `{"a.b": 1}`; `a.0` finds `{"a": [1]}`.

use super::cursor::Cursor;
use super::layout::Layout;
use crate::ingest::error::{Error, quote};
use crate::ingest::record::{Field, MAX_FIELDS, Value, listed, repeated_key};

/// A set of fields, one bit each.
type Slots = u64;

pub(super) struct Paths<'a> {
    fields: &'a [Field<'a>],
    /// Whether any other key is a fault.
    pub(super) is_strict: bool,
}

struct Found<'v, 't> {
    values: &'v mut [Value<'t>],
    filled: Slots,
    /// Is told of each value, if it is being learnt.
    layout: Option<&'v mut Layout<'t>>,
}

impl<'t> Found<'_, 't> {
    #[inline(always)]
    fn note(&mut self, cursor: &Cursor<'t>, start: usize, slot: Option<usize>, depth: usize) {
        if let Some(layout) = &mut self.layout {
            layout.note(cursor, start, slot, depth);
        }
    }

    fn give_up_layout(&mut self) {
        if let Some(layout) = &mut self.layout {
            layout.give_up();
        }
    }
}

impl<'a> Paths<'a> {
    pub(super) fn new(fields: &'a [Field<'a>]) -> Self {
        Self { fields, is_strict: false }
    }

    /// Reads the record at the cursor.
    pub(super) fn read<'t>(
        &self,
        cursor: &mut Cursor<'t>,
        values: &mut [Value<'t>],
    ) -> Result<(), Error> {
        self.read_noting(cursor, values, None)
    }

    pub(super) fn read_noting<'t>(
        &self,
        cursor: &mut Cursor<'t>,
        values: &mut [Value<'t>],
        layout: Option<&mut Layout<'t>>,
    ) -> Result<(), Error> {
        if cursor.peek() != Some(b'{') {
            return Err(cursor.unexpected("a record, which is an object, since a field is named"));
        }
        values.fill(Value::Missing);
        let all = Slots::MAX.unbounded_shr((MAX_FIELDS - self.fields.len()) as u32);
        self.search(cursor, all, 0, 0, &mut Found { values, filled: 0, layout })
    }

    /// Searches a value for the `wanted` paths, whose first `matched` bytes led to it.
    fn search<'t>(
        &self,
        cursor: &mut Cursor<'t>,
        wanted: Slots,
        matched: usize,
        depth: usize,
        found: &mut Found<'_, 't>,
    ) -> Result<(), Error> {
        let close = match cursor.peek() {
            Some(b'{') => b'}',
            Some(b'[') => b']',
            _ => {
                // The next record may have an object here, which must be searched.
                found.give_up_layout();
                return cursor.pass_value(depth);
            }
        };
        // The paths that have stepped out of this value.
        let mut stepped: Slots = 0;
        let mut has_more = cursor.enter(close, depth)?;
        let (mut index, mut step_end) = (0_usize, 0);
        while has_more {
            let key = if close == b'}' { cursor.key()? } else { index.to_string().into() };
            let (mut here, mut deeper): (Slots, Slots) = (0, 0);
            for slot in each(wanted) {
                let name = &self.fields[slot].name.as_bytes()[matched..];
                match name.get(key.len()) {
                    None if name == key.as_bytes() => here |= 1 << slot,
                    Some(b'.') if name.starts_with(key.as_bytes()) => deeper |= 1 << slot,
                    _ => {}
                }
            }
            cursor.peek();
            let start = cursor.at;
            if here != 0 {
                let slot = here.trailing_zeros() as usize;
                let value = self.take(cursor, slot, depth + 1)?;
                self.put(value, slot, found);
                found.note(cursor, start, Some(slot), depth + 1);
                if deeper != 0 {
                    found.give_up_layout();
                    cursor.at = start;
                }
            }
            if deeper != 0 {
                let repeated =
                    if step_end == matched + key.len() + 1 { stepped & deeper } else { 0 };
                (stepped, step_end) = (stepped | deeper, matched + key.len() + 1);
                self.search(cursor, deeper, step_end, depth + 1, found)?;
                for slot in each(repeated) {
                    found.values[slot] = Value::Faulty(repeated_key(&key).into());
                    found.give_up_layout();
                }
            } else if here == 0 && self.is_strict {
                let known = listed(&self.fields.iter().map(|field| field.name).collect::<Vec<_>>());
                return Err(Error::invalid(format!(
                    "the entry has the unknown key {}; use {known}",
                    quote(&key)
                )));
            } else if here == 0 {
                cursor.pass_value(depth + 1)?;
                found.note(cursor, start, None, depth + 1);
            }
            has_more = cursor.has_more(close)?;
            index += 1;
        }
        Ok(())
    }

    /// Reads the value of a wanted field.
    #[inline(always)]
    pub(super) fn take<'t>(
        &self,
        cursor: &mut Cursor<'t>,
        slot: usize,
        depth: usize,
    ) -> Result<Value<'t>, Error> {
        let (first, start) = (cursor.peek(), cursor.at);
        let fault = match first {
            Some(b'"') => match cursor.string() {
                Ok(text) => return Ok(Value::Text(text)),
                Err(fault) => fault,
            },
            Some(b'-' | b'0'..=b'9') => {
                return Ok(Value::Number(
                    Some(cursor.number()?.0).filter(|it| *it != "-0").unwrap_or("0"),
                ));
            }
            Some(b'[' | b'{') => Error::invalid(format!(
                "the field {} holds an array or an object; name one value inside it, \
                 as in request.path or tags.0",
                quote(self.fields[slot].name)
            )),
            _ if cursor.eat_literal(b"true") => return Ok(Value::Text("true".into())),
            _ if cursor.eat_literal(b"false") => return Ok(Value::Text("false".into())),
            _ if cursor.eat_literal(b"null") => return Ok(Value::Missing),
            _ => return Err(cursor.unexpected("a value")),
        };
        cursor.at = start;
        cursor.pass_value(depth).map(|()| Value::Faulty(fault.into()))
    }

    /// Names are distinct, so only one field ends at any key.
    #[inline]
    fn put<'t>(&self, value: Value<'t>, slot: usize, found: &mut Found<'_, 't>) {
        found.values[slot] = if found.filled & 1 << slot == 0 {
            value
        } else {
            found.give_up_layout();
            Value::Faulty(repeated_key(self.fields[slot].name).into())
        };
        found.filled |= 1 << slot;
    }
}

/// Visits the path of each plain value in the one at the cursor. Of an array, only the first counts.
pub(super) fn visit_names(
    cursor: &mut Cursor<'_>,
    path: &mut String,
    depth: usize,
    visit: &mut dyn FnMut(&str),
) -> Result<(), Error> {
    const LONGEST_PATH_BYTES: usize = 256;
    let close = match cursor.peek() {
        Some(b'{') => b'}',
        Some(b'[') => b']',
        _ => return cursor.pass_value(depth).map(|()| visit(path)),
    };
    let (mut has_more, mut is_first, length) = (cursor.enter(close, depth)?, true, path.len());
    while has_more {
        let key = if close == b'}' { cursor.key()? } else { "0".into() };
        if (close == b'}' || is_first) && length + key.len() < LONGEST_PATH_BYTES {
            path.extend([if length > 0 { "." } else { "" }, &key]);
            visit_names(cursor, path, depth + 1, visit)?;
            path.truncate(length);
        } else {
            cursor.pass_value(depth + 1)?;
        }
        (has_more, is_first) = (cursor.has_more(close)?, false);
    }
    Ok(())
}

fn each(mut slots: Slots) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let slot = (slots != 0).then(|| slots.trailing_zeros() as usize)?;
        slots &= slots - 1;
        Some(slot)
    })
}
