//! Picks named fields out of a JSON record in one pass.
//!
//! The path `a.b` finds `{"a": {"b": 1}}` and `{"a.b": 1}`; `a.0` finds `{"a": [1]}`.

use super::cursor::{Cursor, repeated_key};
use crate::ingest::error::{Error, quote};
use crate::ingest::record::{Fields, ROLES, Value, Values};

/// A set of roles, one bit each.
type Slots = u16;

pub(super) struct Paths<'a> {
    names: [&'a str; ROLES],
    all: Slots,
}

struct Found<'t> {
    values: Values<'t>,
    filled: Slots,
}

impl<'a> Paths<'a> {
    pub(super) fn new(fields: &Fields<'a>) -> Self {
        let mut paths = Self { names: [""; ROLES], all: 0 };
        for (role, field) in fields.iter() {
            paths.names[role] = field.name;
            paths.all |= 1 << role;
        }
        paths
    }

    /// Reads the record at the cursor.
    pub(super) fn read<'t>(&self, cursor: &mut Cursor<'t>) -> Result<Values<'t>, Error> {
        if cursor.peek() != Some(b'{') {
            return Err(cursor.unexpected("a record, which is an object, since a field is named"));
        }
        let mut found = Found { values: Values::default(), filled: 0 };
        self.search(cursor, self.all, 0, 0, &mut found)?;
        Ok(found.values)
    }

    /// Searches a value for the `wanted` paths, whose first `matched` bytes led to it.
    fn search<'t>(
        &self,
        cursor: &mut Cursor<'t>,
        wanted: Slots,
        matched: usize,
        depth: usize,
        found: &mut Found<'t>,
    ) -> Result<(), Error> {
        let close = match cursor.peek() {
            Some(b'{') => b'}',
            Some(b'[') => b']',
            _ => return cursor.pass_value(depth),
        };
        // For each path, where its latest step out of this value ended.
        let mut steps = [0; ROLES];
        let mut has_more = cursor.enter(close, depth)?;
        let mut index = 0_usize;
        while has_more {
            let key = if close == b'}' { cursor.key()? } else { index.to_string().into() };
            let step_end = matched + key.len() + 1;
            let (mut here, mut deeper) = (0, 0);
            for role in each(wanted) {
                match self.names[role].as_bytes()[matched..].strip_prefix(key.as_bytes()) {
                    Some([]) => here |= 1 << role,
                    Some([b'.', ..]) if steps[role] == step_end => return Err(repeated_key(&key)),
                    Some([b'.', ..]) => (deeper, steps[role]) = (deeper | 1 << role, step_end),
                    _ => {}
                }
            }
            if here != 0 {
                self.take(cursor, here, found)?;
            } else if deeper != 0 {
                self.search(cursor, deeper, step_end, depth + 1, found)?;
            } else {
                cursor.pass_value(depth + 1)?;
            }
            has_more = cursor.has_more(close)?;
            index += 1;
        }
        Ok(())
    }

    fn take<'t>(
        &self,
        cursor: &mut Cursor<'t>,
        roles: Slots,
        found: &mut Found<'t>,
    ) -> Result<(), Error> {
        let first = roles.trailing_zeros() as usize;
        if found.filled & roles != 0 {
            return Err(repeated_key(self.names[first]));
        }
        found.filled |= roles;
        let value = match cursor.peek() {
            Some(b'"') => Value::Text(cursor.string()?),
            Some(b'-' | b'0'..=b'9') => match cursor.number()?.0 {
                "-0" => Value::Number("0"),
                number => Value::Number(number),
            },
            Some(b'[' | b'{') => {
                return Err(Error::invalid(format!(
                    "the field {} holds an array or an object; name one value inside it, \
                     as in request.path or tags.0",
                    quote(self.names[first])
                )));
            }
            _ if cursor.eat_literal(b"true") => Value::Text("true".into()),
            _ if cursor.eat_literal(b"false") => Value::Text("false".into()),
            _ if cursor.eat_literal(b"null") => Value::Missing,
            _ => return Err(cursor.unexpected("a value")),
        };
        for role in each(roles).skip(1) {
            found.values[role] = value.clone();
        }
        found.values[first] = value;
        Ok(())
    }
}

fn each(mut roles: Slots) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let role = (roles != 0).then(|| roles.trailing_zeros() as usize)?;
        roles &= roles - 1;
        Some(role)
    })
}
