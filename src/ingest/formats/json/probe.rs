//! Small questions about a piece of JSON, for sniffing and for other formats.

use std::borrow::Cow;

use super::cursor::Cursor;
use super::paths::Paths;
use super::value::wrapping_field;
use crate::ingest::values::Value;

/// Whether `text` is one JSON value.
pub(crate) fn is_value(text: &str) -> bool {
    let mut cursor = Cursor::new(text);
    cursor.skip_value(0).is_ok() && cursor.peek().is_none()
}

/// The unescaped string that `text` starts with.
pub(crate) fn string(text: &str) -> Option<Cow<'_, str>> {
    Cursor::new(text).string().ok()
}

/// The first objects of an array or of lines, up to the first that is cut short or invalid.
pub(crate) fn first_records(head: &str) -> impl Iterator<Item = &str> {
    let mut cursor = Cursor::new(head);
    std::iter::from_fn(move || {
        cursor.at += memchr::memchr(b'{', cursor.rest())?;
        let start = cursor.at;
        cursor.skip_value(0).ok().map(|()| &head[start..cursor.at])
    })
}

/// The line that a record holds in the field `name`.
pub(crate) fn unwrapped<'t>(record: &'t str, name: &str) -> Option<Cow<'t, str>> {
    let mut wrapped = [Value::Missing];
    Paths::new(&wrapping_field(name)).read(&mut Cursor::new(record), &mut wrapped).ok()?;
    let [Value::Text(line)] = wrapped else { return None };
    Some(line)
}
