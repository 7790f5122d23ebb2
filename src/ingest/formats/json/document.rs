//! A JSON document of many values: an array, `{"items": [...]}`, or objects one after another.

use super::cursor::{Cursor, trailing_comma};
use super::value::ValueReader;
use crate::ingest::diagnostics::{Error, Reason, diagnostic};
use crate::ingest::mapping::BatchBuilder;

/// The longest token that is reported at its start when it is cut short: a surrogate pair.
const MAX_CUT_BYTES: usize = 12;
const WANTED_END: &str = "the end (an entry on each line is the format ndjson)";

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
    /// Before an object in a run of objects that only spaces separate.
    Objects,
    End,
}

/// Whether an error at the cursor may mean only that the rest of the text has not arrived.
fn may_be_cut(cursor: &Cursor<'_>, is_last: bool) -> bool {
    !is_last && cursor.rest().len() < MAX_CUT_BYTES
}

impl Document {
    /// Reads the whole entries of `text`, and returns the number of bytes used.
    pub(crate) fn read<'t>(
        &mut self,
        text: &'t str,
        is_last: bool,
        reader: &mut ValueReader<'_, 't>,
        builder: &mut BatchBuilder,
    ) -> Result<usize, Error> {
        let mut cursor = Cursor::new(text);
        let mut used = 0;
        match self.advance(&mut cursor, &mut used, is_last, reader, builder) {
            Ok(()) => Ok(text.len()),
            Err(_) if may_be_cut(&cursor, is_last) => Ok(used),
            Err(error) => Err(error),
        }
    }

    /// Moves from state to state, and sets `used` to where the current one begins.
    fn advance<'t>(
        &mut self,
        cursor: &mut Cursor<'t>,
        used: &mut usize,
        is_last: bool,
        reader: &mut ValueReader<'_, 't>,
        builder: &mut BatchBuilder,
    ) -> Result<(), Error> {
        loop {
            *used = cursor.at;
            *self = match *self {
                Self::Start => Self::open(cursor, is_last, reader)?,
                Self::Element { is_wrapped } => {
                    loop {
                        reader.read_fast(cursor, builder);
                        *used = cursor.at;
                        let read = match cursor.peek() {
                            Some(b']') => Err(trailing_comma(']')),
                            _ => reader.read(cursor, builder, |cursor| cursor.has_more(b']')),
                        };
                        if !read
                            .or_else(|error| skip_element(error, cursor, *used, is_last, builder))?
                        {
                            break;
                        }
                    }
                    Self::AfterArray { is_wrapped }
                }
                Self::AfterArray { is_wrapped: true } => {
                    cursor.expect(b'}', "'}', since nothing may stand beside \"items\"")?;
                    Self::End
                }
                Self::Objects => {
                    let Some(first) = cursor.peek() else { return Ok(()) };
                    let start = cursor.at;
                    let read = match first {
                        b'{' => reader.read(cursor, builder, |_| Ok(())),
                        _ => Err(cursor.unexpected("another object, or the end")),
                    };
                    read.or_else(|error| skip_object(error, cursor, start, is_last, builder))?;
                    Self::Objects
                }
                Self::AfterArray { is_wrapped: false } | Self::End => {
                    return cursor.expect_end(WANTED_END);
                }
            };
        }
    }

    fn open(
        cursor: &mut Cursor<'_>,
        is_last: bool,
        reader: &ValueReader<'_, '_>,
    ) -> Result<Self, Error> {
        let first = cursor.peek();
        let is_wrapped = first == Some(b'{');
        let is_stray = reader.options.skip_invalid && !matches!(first, None | Some(b'[' | b'{'));
        if is_stray || (is_wrapped && !enter_wrapper(cursor, is_last, reader)?) {
            return Ok(Self::Objects);
        }
        let wanted = "an array such as [\"a\", \"b\"]";
        cursor.expect(b'[', wanted).map_err(|error| {
            Error::invalid(diagnostic!("{}; if this is not JSON, set `format`", error.detail))
        })?;
        match cursor.peek() {
            None => Err(cursor.unexpected("an entry or ']'")),
            Some(_) if cursor.eat(b']') => Ok(Self::AfterArray { is_wrapped }),
            Some(_) => Ok(Self::Element { is_wrapped }),
        }
    }
}

/// Steps past `{"items":`, unless the object at the cursor is itself an entry.
fn enter_wrapper(
    cursor: &mut Cursor<'_>,
    is_last: bool,
    reader: &ValueReader<'_, '_>,
) -> Result<bool, Error> {
    let start = cursor.at;
    cursor.at += 1;
    let mut is_wrapper = match cursor.key() {
        Err(error) if may_be_cut(cursor, is_last) => return Err(error),
        key => key.is_ok_and(|key| key == "items"),
    };
    if let Some(mapper) = reader.mapper.filter(|_| is_wrapper) {
        // A record of the user's may well begin with its own "items".
        let mut ahead = cursor.clone();
        let is_array = ahead.peek().is_none_or(|byte| byte == b'[');
        let stands_alone = ahead.skip_value(0).is_err() || ahead.peek() != Some(b',');
        let is_named = mapper.fields.iter().any(|field| field.name.starts_with("items."));
        is_wrapper = is_array && stands_alone && !is_named;
    }
    if !is_wrapper {
        cursor.at = start;
    } else if !is_last && cursor.peek().is_none() {
        return Err(cursor.unexpected("an array"));
    }
    Ok(is_wrapper)
}

/// Skips the array's element at `start`, if that is allowed, and tells whether another follows. The
/// element needs only balanced quotes and brackets.
#[cold]
fn skip_element(
    error: Error,
    cursor: &mut Cursor<'_>,
    start: usize,
    is_last: bool,
    builder: &mut BatchBuilder,
) -> Result<bool, Error> {
    if !builder.may_skip() || may_be_cut(cursor, is_last) {
        return Err(error);
    }
    let (mut depth, mut is_quoted, mut is_escaped) = (0_usize, false, false);
    for (at, &byte) in cursor.text.as_bytes().iter().enumerate().skip(start) {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'"' => is_quoted = !is_quoted,
            _ if is_quoted => is_escaped = byte == b'\\',
            b',' | b']' if depth == 0 => {
                cursor.at = at + 1;
                builder.skip(error);
                return Ok(byte == b',');
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    cursor.at = cursor.text.len();
    Err(error)
}

/// Skips the object at `start`, if that is allowed. A broken object is taken to end at the next `{`
/// that starts a line or follows a `}`.
#[cold]
fn skip_object(
    error: Error,
    cursor: &mut Cursor<'_>,
    start: usize,
    is_last: bool,
    builder: &mut BatchBuilder,
) -> Result<(), Error> {
    if !builder.may_skip() || may_be_cut(cursor, is_last) {
        return Err(error.because(Reason::Malformed));
    }
    cursor.at = start;
    if cursor.peek() != Some(b'{') || cursor.skip_value(0).is_err() {
        let rest = &cursor.text.as_bytes()[start..];
        let is_start = |&at: &usize| at > 0 && matches!(rest[at - 1], b'\n' | b'}');
        let next = memchr::memchr_iter(b'{', rest).find(is_start);
        cursor.at = start + next.unwrap_or(rest.len());
        if next.is_none() && !is_last {
            return Err(error);
        }
    }
    builder.skip(error);
    Ok(())
}
