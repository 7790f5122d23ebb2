//! Picks named fields out of a JSON record in one pass.
//!
//! The path `a.b` finds `{"a": {"b": 1}}` and `{"a.b": 1}`; `a.0` finds `{"a": [1]}`.

use super::cursor::Cursor;
use super::skeleton::Skeleton;
use crate::ingest::diagnostics::{Error, listed, quote};
use crate::ingest::values::{Field, MAX_FIELDS, Value, repeated_key};

/// A set of fields, one bit each.
type Slots = u64;

pub(super) struct Paths<'a> {
    fields: &'a [Field<'a>],
    /// Whether a key that is not among the fields is an error.
    pub(super) is_strict: bool,
}

/// What the search of one record has found so far.
struct Found<'v, 't> {
    values: &'v mut [Value<'t>],
    filled: Slots,
    /// The skeleton that is being learnt from this record, if any.
    skeleton: Option<&'v mut Skeleton<'t>>,
}

impl<'t> Found<'_, 't> {
    #[inline(always)]
    fn note(&mut self, cursor: &Cursor<'t>, start: usize, slot: Option<usize>, depth: usize) {
        if let Some(skeleton) = &mut self.skeleton {
            skeleton.note(cursor, start, slot, depth);
        }
    }

    fn give_up_skeleton(&mut self) {
        if let Some(skeleton) = &mut self.skeleton {
            skeleton.give_up();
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
        skeleton: Option<&mut Skeleton<'t>>,
    ) -> Result<(), Error> {
        if cursor.peek() != Some(b'{') {
            return Err(cursor.unexpected("a record, which is an object, since a field is named"));
        }
        values.fill(Value::Missing);
        let all = Slots::MAX.unbounded_shr((MAX_FIELDS - self.fields.len()) as u32);
        self.search(cursor, all, 0, 0, &mut Found { values, filled: 0, skeleton })
    }

    /// Searches a value for the `wanted` paths, whose first `matched` bytes lead to this value.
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
                found.give_up_skeleton();
                return cursor.skip_value(depth);
            }
        };
        // The paths that have already descended into a member of this value, to detect a repeated
        // key.
        let mut stepped: Slots = 0;
        let mut has_more = cursor.enter(close, depth)?;
        let mut step_end = 0;
        let mut index = 0_usize;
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
                    found.give_up_skeleton();
                    cursor.at = start;
                }
            }
            if deeper != 0 {
                let repeated =
                    if step_end == matched + key.len() + 1 { stepped & deeper } else { 0 };
                (stepped, step_end) = (stepped | deeper, matched + key.len() + 1);
                self.search(cursor, deeper, step_end, depth + 1, found)?;
                for slot in each(repeated) {
                    found.values[slot] = Value::Invalid(repeated_key(&key).into());
                    found.give_up_skeleton();
                }
            } else if here == 0 && self.is_strict {
                let known = listed(&self.fields.iter().map(|field| field.name).collect::<Vec<_>>());
                return Err(Error::invalid(format!(
                    "the entry has the unknown key {}; use {known}",
                    quote(&key)
                )));
            } else if here == 0 {
                cursor.skip_value(depth + 1)?;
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
        let error = match first {
            Some(b'"') => match cursor.string() {
                Ok(text) => return Ok(Value::Text(text)),
                Err(error) => error,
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
        cursor.skip_value(depth).map(|()| Value::Invalid(error.into()))
    }

    /// Names are distinct, so only one field ends at any key.
    #[inline]
    fn put<'t>(&self, value: Value<'t>, slot: usize, found: &mut Found<'_, 't>) {
        found.values[slot] = if found.filled & 1 << slot == 0 {
            value
        } else {
            found.give_up_skeleton();
            Value::Invalid(repeated_key(self.fields[slot].name).into())
        };
        found.filled |= 1 << slot;
    }
}

/// Visits the path of each scalar inside the value at the cursor. Only an array's first element is
/// visited.
pub(super) fn visit_names(
    cursor: &mut Cursor<'_>,
    path: &mut String,
    depth: usize,
    visit: &mut dyn FnMut(&str),
) -> Result<(), Error> {
    const MAX_PATH_BYTES: usize = 256;
    let close = match cursor.peek() {
        Some(b'{') => b'}',
        Some(b'[') => b']',
        _ => return cursor.skip_value(depth).map(|()| visit(path)),
    };
    let length = path.len();
    let mut has_more = cursor.enter(close, depth)?;
    let mut is_first = true;
    while has_more {
        let key = if close == b'}' { cursor.key()? } else { "0".into() };
        if (close == b'}' || is_first) && length + key.len() < MAX_PATH_BYTES {
            path.extend([if length > 0 { "." } else { "" }, &key]);
            visit_names(cursor, path, depth + 1, visit)?;
            path.truncate(length);
        } else {
            cursor.skip_value(depth + 1)?;
        }
        has_more = cursor.has_more(close)?;
        is_first = false;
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
