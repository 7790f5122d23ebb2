//! JSON with a value on each line.

use super::cursor::Cursor;
use super::paths::{self, Paths};
use super::value::ValueReader;
use crate::ingest::diagnostics::{Error, Reason};
use crate::ingest::formats::line_records::LineFormat;
use crate::ingest::formats::lines::for_each_line;
use crate::ingest::mapping::BatchBuilder;
use crate::ingest::options::RecordOptions;
use crate::ingest::scan;
use crate::ingest::values::{Field, Value};

/// Reads NDJSON: an entry or a record on each line.
pub(crate) fn read_lines<'t>(
    text: &'t str,
    reader: &mut ValueReader<'_, 't>,
    builder: &mut BatchBuilder,
) -> Result<(), Error> {
    let has_records = reader.mapper.is_some_and(|mapper| !mapper.is_strict);
    scan::accelerated(
        #[inline(always)]
        || {
            for_each_line(
                text,
                #[inline(always)]
                |start, end| {
                    let line = &text[start..end];
                    let mut cursor =
                        Cursor::new(if has_records { without_prefix(line) } else { line });
                    if cursor.peek().is_none() {
                        builder.ignore(1);
                        return Ok(());
                    }
                    let read = reader.read(&mut cursor, builder, |cursor| {
                        cursor.expect_end("the end of the line")
                    });
                    read.or_else(|error| builder.reject(error))
                },
            )
        },
    )
}

/// The line from its record on. A container runtime or syslog may have written a prefix, which
/// starts with a time or a bracket, or ends in a bar. Other text before a brace is part of a message.
#[inline(always)]
pub(crate) fn without_prefix(line: &str) -> &str {
    if line.starts_with('{') { line } else { after_prefix(line).unwrap_or(line) }
}

fn after_prefix(line: &str) -> Option<&str> {
    let (prefix, record) = line.split_at(line.find('{')?);
    let starts_like_a_time = match prefix.as_bytes() {
        [b'0'..=b'9', ..] => prefix.contains(':'),
        [b'A'..=b'S', _, _, b' ', b' ' | b'0'..=b'3', b'0'..=b'9', b' ', ..] => true,
        _ => false,
    };
    let is_prefix =
        starts_like_a_time || prefix.starts_with(['[', '<']) || prefix.trim_end().ends_with('|');
    // Further words before the brace would be the start of a message.
    let ends_there = prefix.ends_with('\t')
        || prefix.trim_end().ends_with([':', ']', '|', '-'])
        || prefix.split_ascii_whitespace().nth(3).is_none();
    (is_prefix && ends_there && prefix.ends_with([' ', '\t']) && !prefix.contains('"'))
        .then_some(record)
}

/// A record that stands alone on its line.
#[derive(Clone)]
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
        let mut cursor = Cursor::new(without_prefix(line));
        let read = Paths::new(fields).read(&mut cursor, values);
        let read = read.and_then(|()| cursor.expect_end("the end of the line"));
        read.map(|()| true).map_err(|error| error.because(Reason::Malformed))
    }

    fn fork(&self) -> Option<Box<dyn LineFormat>> {
        Some(Box::new(self.clone()))
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        // The names before an error are still worth having.
        let mut cursor = Cursor::new(without_prefix(line));
        let _ = paths::visit_names(&mut cursor, &mut String::new(), 0, visit);
    }
}
