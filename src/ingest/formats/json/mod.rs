//! JSON and NDJSON. The parser is our own because it is the server's main cost, and
//! because serde_json rounds large numbers and keeps the last of two equal keys.

mod cursor;
mod entry;
mod fast;
mod paths;

use self::cursor::Cursor;
use self::paths::Paths;
use super::lines::for_each_line;
use crate::ingest::columns::Columns;
use crate::ingest::error::Error;
use crate::ingest::record::Fields;
use crate::ingest::record_options::RecordOptions;
use crate::ingest::scan;
use crate::sketch::ARRIVAL;

/// The longest token that fails at its start when cut short: a surrogate pair.
const LONGEST_CUT_BYTES: usize = 12;

/// How far a JSON document has been read.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) enum Document {
    #[default]
    Start,
    /// Before an element of the array, which may be inside `{"items": ...}`.
    Element {
        is_wrapped: bool,
    },
    AfterArray {
        is_wrapped: bool,
    },
    End,
}

impl Document {
    /// Reads the whole entries of `text`, and returns the number of bytes used.
    pub(crate) fn read(
        &mut self,
        text: &str,
        last: bool,
        options: &RecordOptions,
        columns: &mut Columns,
    ) -> Result<usize, Error> {
        let records = Records::of(options);
        let shape = Shape { options, records: records.as_ref() };
        let (mut cursor, mut used) = (Cursor::new(text), 0);
        match self.advance(&mut cursor, &mut used, last, shape, columns) {
            Ok(()) => Ok(text.len()),
            Err(_) if !last && cursor.rest().len() < LONGEST_CUT_BYTES => Ok(used),
            Err(error) => Err(error),
        }
    }

    /// Moves from state to state, and sets `used` to where the current one begins.
    fn advance(
        &mut self,
        cursor: &mut Cursor<'_>,
        used: &mut usize,
        last: bool,
        shape: Shape<'_>,
        columns: &mut Columns,
    ) -> Result<(), Error> {
        loop {
            *used = cursor.at;
            *self = match *self {
                Self::Start => Self::open(cursor, last, shape, columns)?,
                Self::Element { is_wrapped } => {
                    loop {
                        shape.read_usual(cursor, columns);
                        *used = cursor.at;
                        if !shape.read(cursor, columns, |cursor| cursor.has_more(b']'))? {
                            break;
                        }
                    }
                    Self::AfterArray { is_wrapped }
                }
                Self::AfterArray { is_wrapped: true } => {
                    cursor.expect(b'}', "'}', since nothing may stand beside \"items\"")?;
                    Self::End
                }
                Self::AfterArray { is_wrapped: false } | Self::End => {
                    let wanted = "the end (for an entry a line, send application/x-ndjson)";
                    return expect_end(cursor, wanted);
                }
            };
        }
    }

    fn open(
        cursor: &mut Cursor<'_>,
        last: bool,
        shape: Shape<'_>,
        columns: &mut Columns,
    ) -> Result<Self, Error> {
        let is_wrapped = cursor.peek() == Some(b'{');
        if is_wrapped && !enter_wrapper(cursor, last, shape)? {
            shape.read(cursor, columns, |_| Ok(()))?;
            return Ok(Self::End);
        }
        let wanted = "an array such as [\"a\", \"b\"] (for other formats, set Content-Type)";
        cursor.expect(b'[', wanted)?;
        match cursor.peek() {
            None => Err(cursor.unexpected("an entry or ']'")),
            Some(_) if cursor.eat(b']') => Ok(Self::AfterArray { is_wrapped }),
            Some(_) => Ok(Self::Element { is_wrapped }),
        }
    }
}

/// Steps past `{"items":`, unless the object at the cursor is itself an entry.
fn enter_wrapper(cursor: &mut Cursor<'_>, last: bool, shape: Shape<'_>) -> Result<bool, Error> {
    let start = cursor.at;
    cursor.at += 1;
    let mut is_wrapper = cursor.peek() != Some(b'}') && cursor.key()? == "items";
    if is_wrapper && shape.records.is_some() {
        // A record of the user's may well begin with its own "items".
        let mut ahead = cursor.clone();
        let is_array = ahead.peek().is_none_or(|byte| byte == b'[');
        let stands_alone = ahead.pass_value(0).is_err() || ahead.peek() != Some(b',');
        let is_named = shape.options.item_fields.iter().any(|name| name.starts_with("items."));
        is_wrapper = is_array && stands_alone && !is_named;
    }
    if !is_wrapper {
        cursor.at = start;
    } else if !last && cursor.peek().is_none() {
        return Err(cursor.unexpected("an array"));
    }
    Ok(is_wrapper)
}

/// Reads NDJSON: an entry or a record a line.
pub(crate) fn read_lines(
    text: &str,
    options: &RecordOptions,
    columns: &mut Columns,
) -> Result<(), Error> {
    let records = Records::of(options);
    let shape = Shape { options, records: records.as_ref() };
    for_each_line(text, |start, end| {
        let mut cursor = Cursor::new(&text[start..end]);
        if cursor.peek().is_none() {
            columns.pass(1);
            return Ok(());
        }
        shape.read(&mut cursor, columns, |cursor| expect_end(cursor, "the end of the line"))
    })
}

/// Whether `text` is one JSON value.
pub(crate) fn is_value(text: &str) -> bool {
    let mut cursor = Cursor::new(text);
    cursor.pass_value(0).is_ok() && cursor.peek().is_none()
}

fn expect_end(cursor: &mut Cursor<'_>, wanted: &str) -> Result<(), Error> {
    cursor.peek().map_or(Ok(()), |_| Err(cursor.unexpected(wanted)))
}

struct Records<'a> {
    fields: Fields<'a>,
    paths: Paths<'a>,
}

impl<'a> Records<'a> {
    fn of(options: &'a RecordOptions) -> Option<Self> {
        let fields = options.names_fields().then(|| Fields::new(options))?;
        Some(Self { paths: Paths::new(&fields), fields })
    }
}

/// What an element is: one of our entries, or a record of the user's.
#[derive(Clone, Copy)]
struct Shape<'a> {
    options: &'a RecordOptions,
    records: Option<&'a Records<'a>>,
}

impl Shape<'_> {
    /// Reads the array elements at the cursor that a fast path takes.
    fn read_usual(self, cursor: &mut Cursor<'_>, columns: &mut Columns) {
        let (bytes, options) = (cursor.text.as_bytes(), self.options);
        let (first, at) = (cursor.peek(), cursor.at);
        cursor.at = match first {
            _ if self.records.is_some() => at,
            Some(b'"') => scan::accelerated(
                #[inline(always)]
                move || fast::strings(bytes, at, columns),
            ),
            Some(b'{') if !options.bare_items_only => scan::accelerated(
                #[inline(always)]
                move || fast::objects(bytes, at, options.direction, columns),
            ),
            _ => at,
        };
    }

    /// Reads one element. It is added only once `then` accepts what follows it.
    #[inline(always)]
    fn read<T>(
        self,
        cursor: &mut Cursor<'_>,
        columns: &mut Columns,
        then: impl FnOnce(&mut Cursor<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if let Some(records) = self.records {
            let values = records.paths.read(cursor)?;
            let next = then(cursor)?;
            return records.fields.push(&values, columns).map(|()| next);
        }
        let entry = if cursor.peek() == Some(b'{') && !self.options.bare_items_only {
            entry::read_object(cursor, self.options, columns)?
        } else {
            entry::read_item(cursor, columns)?;
            Some((columns.unit_weight, ARRIVAL))
        };
        let next = then(cursor)?;
        match entry {
            Some((weight, time_ms)) => columns.end_entry(weight, time_ms)?,
            None => columns.skip(),
        }
        Ok(next)
    }
}
