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
    scan::accelerated(
        #[inline(always)]
        || {
            for_each_line(
                text,
                #[inline(always)]
                |start, end| {
                    let mut cursor = Cursor::new(&text[start..end]);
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
        let read = read.and_then(|()| cursor.expect_end("the end of the line"));
        read.map(|()| true).map_err(|error| error.because(Reason::Malformed))
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        // The names before an error are still worth having.
        let _ = paths::visit_names(&mut Cursor::new(line), &mut String::new(), 0, visit);
    }
}
