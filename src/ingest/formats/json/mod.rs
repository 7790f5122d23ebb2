//! JSON and NDJSON. The parser is our own because it is the server's main cost, and
//! because serde_json rounds large numbers and keeps the last of two equal keys.

mod cursor;
mod document;
mod entry;
mod fast;
mod layout;
mod paths;
mod shape;

use std::borrow::Cow;

use self::cursor::Cursor;
pub(crate) use self::document::Document;
use self::paths::Paths;
pub(crate) use self::shape::Shape;
use super::line_records::LineFormat;
use super::lines::for_each_line;
use crate::ingest::columns::Columns;
use crate::ingest::error::Error;
use crate::ingest::record::{Field, Value};
use crate::ingest::record_options::RecordOptions;
use crate::ingest::scan;
use crate::ingest::skips::Reason;

/// Reads NDJSON: an entry or a record a line.
pub(crate) fn read_lines<'t>(
    text: &'t str,
    shape: &mut Shape<'_, 't>,
    columns: &mut Columns,
) -> Result<(), Error> {
    scan::accelerated(
        #[inline(always)]
        || {
            for_each_line(
                text,
                #[inline(always)]
                |start, end| {
                    let mut cursor = Cursor::new(&text[start..end]);
                    if cursor.peek().is_none() {
                        columns.pass(1);
                        return Ok(());
                    }
                    let read = shape.read(&mut cursor, columns, |cursor| {
                        expect_end(cursor, "the end of the line")
                    });
                    read.or_else(|fault| columns.reject(fault))
                },
            )
        },
    )
}

/// Whether `text` is one JSON value.
pub(crate) fn is_value(text: &str) -> bool {
    let mut cursor = Cursor::new(text);
    cursor.pass_value(0).is_ok() && cursor.peek().is_none()
}

/// The meaning of the string that `text` starts with.
pub(super) fn string(text: &str) -> Option<Cow<'_, str>> {
    Cursor::new(text).string().ok()
}

/// The first objects of an array, or of lines, up to the first that is not whole.
pub(crate) fn first_records(head: &str) -> impl Iterator<Item = &str> {
    let mut cursor = Cursor::new(head);
    std::iter::from_fn(move || {
        cursor.at += memchr::memchr(b'{', cursor.rest())?;
        let start = cursor.at;
        cursor.pass_value(0).ok().map(|()| &head[start..cursor.at])
    })
}

/// The line that a record holds in the field `name`.
pub(crate) fn unwrapped<'t>(record: &'t str, name: &str) -> Option<Cow<'t, str>> {
    let mut wrapped = [Value::Missing];
    Paths::new(&shape::wrapping_field(name)).read(&mut Cursor::new(record), &mut wrapped).ok()?;
    let [Value::Text(line)] = wrapped else { return None };
    Some(line)
}

fn expect_end(cursor: &mut Cursor<'_>, wanted: &str) -> Result<(), Error> {
    cursor.peek().map_or(Ok(()), |_| Err(cursor.unexpected(wanted)))
}

/// A record that stands alone on its line.
struct JsonLine;

pub(crate) fn open_lines(_: &[Field<'_>], _: &RecordOptions) -> Result<Box<dyn LineFormat>, Error> {
    Ok(Box::new(JsonLine))
}

impl LineFormat for JsonLine {
    fn read<'t>(
        &mut self,
        line: &'t str,
        fields: &[Field<'_>],
        values: &mut [Value<'t>],
    ) -> Result<bool, Error> {
        let mut cursor = Cursor::new(line);
        let read = Paths::new(fields).read(&mut cursor, values);
        let read = read.and_then(|()| expect_end(&mut cursor, "the end of the line"));
        read.map(|()| true).map_err(|fault| fault.because(Reason::Malformed))
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        // The names before a fault are still worth having.
        let _ = paths::visit_names(&mut Cursor::new(line), &mut String::new(), 0, visit);
    }
}
