//! A JSON document of many values: an array, `{"items": [...]}`, or objects one after another.

use super::cursor::Cursor;
use super::expect_end;
use super::shape::Shape;
use crate::ingest::columns::Columns;
use crate::ingest::error::Error;
use crate::ingest::skips::Reason;

/// The longest token that fails at its start when cut short: a surrogate pair.
const LONGEST_CUT_BYTES: usize = 12;
const WANTED_END: &str = "the end (for an entry a line, send application/x-ndjson)";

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
    /// Before one of some objects that have nothing but spaces between them.
    Objects,
    End,
}

/// Whether a fault at the cursor may only be that the rest has yet to come.
fn may_be_cut(cursor: &Cursor<'_>, last: bool) -> bool {
    !last && cursor.rest().len() < LONGEST_CUT_BYTES
}

impl Document {
    /// Reads the whole entries of `text`, and returns the number of bytes used.
    pub(crate) fn read<'t>(
        &mut self,
        text: &'t str,
        last: bool,
        shape: &mut Shape<'_, 't>,
        columns: &mut Columns,
    ) -> Result<usize, Error> {
        let (mut cursor, mut used) = (Cursor::new(text), 0);
        match self.advance(&mut cursor, &mut used, last, shape, columns) {
            Ok(()) => Ok(text.len()),
            Err(_) if may_be_cut(&cursor, last) => Ok(used),
            Err(error) => Err(error),
        }
    }

    /// Moves from state to state, and sets `used` to where the current one begins.
    fn advance<'t>(
        &mut self,
        cursor: &mut Cursor<'t>,
        used: &mut usize,
        last: bool,
        shape: &mut Shape<'_, 't>,
        columns: &mut Columns,
    ) -> Result<(), Error> {
        loop {
            *used = cursor.at;
            *self = match *self {
                Self::Start => Self::open(cursor, last, shape)?,
                Self::Element { is_wrapped } => {
                    loop {
                        shape.read_usual(cursor, columns);
                        *used = cursor.at;
                        let read = shape.read(cursor, columns, |cursor| cursor.has_more(b']'));
                        if !read
                            .or_else(|fault| skip_element(fault, cursor, *used, last, columns))?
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
                        b'{' => shape.read(cursor, columns, |_| Ok(())),
                        _ => Err(cursor.unexpected("another object, or the end")),
                    };
                    read.or_else(|fault| skip_object(fault, cursor, start, last, columns))?;
                    Self::Objects
                }
                Self::AfterArray { is_wrapped: false } | Self::End => {
                    return expect_end(cursor, WANTED_END);
                }
            };
        }
    }

    fn open(cursor: &mut Cursor<'_>, last: bool, shape: &Shape<'_, '_>) -> Result<Self, Error> {
        let first = cursor.peek();
        let is_wrapped = first == Some(b'{');
        let is_stray = shape.options.skip_invalid && !matches!(first, None | Some(b'[' | b'{'));
        if is_stray || (is_wrapped && !enter_wrapper(cursor, last, shape)?) {
            return Ok(Self::Objects);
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
fn enter_wrapper(
    cursor: &mut Cursor<'_>,
    last: bool,
    shape: &Shape<'_, '_>,
) -> Result<bool, Error> {
    let start = cursor.at;
    cursor.at += 1;
    let mut is_wrapper = match cursor.key() {
        Err(fault) if may_be_cut(cursor, last) => return Err(fault),
        key => key.is_ok_and(|key| key == "items"),
    };
    if let Some(recipe) = shape.recipe.filter(|_| is_wrapper) {
        // A record of the user's may well begin with its own "items".
        let mut ahead = cursor.clone();
        let is_array = ahead.peek().is_none_or(|byte| byte == b'[');
        let stands_alone = ahead.pass_value(0).is_err() || ahead.peek() != Some(b',');
        let is_named = recipe.fields.iter().any(|field| field.name.starts_with("items."));
        is_wrapper = is_array && stands_alone && !is_named;
    }
    if !is_wrapper {
        cursor.at = start;
    } else if !last && cursor.peek().is_none() {
        return Err(cursor.unexpected("an array"));
    }
    Ok(is_wrapper)
}

/// Skips the array's element at `start`, if allowed, and tells whether another follows. It needs
/// only its quotes and brackets to be whole.
#[cold]
fn skip_element(
    fault: Error,
    cursor: &mut Cursor<'_>,
    start: usize,
    last: bool,
    columns: &mut Columns,
) -> Result<bool, Error> {
    if !columns.may_skip() || may_be_cut(cursor, last) {
        return Err(fault);
    }
    let (mut depth, mut is_quoted, mut is_escaped) = (0_usize, false, false);
    for (at, &byte) in cursor.text.as_bytes().iter().enumerate().skip(start) {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'"' => is_quoted = !is_quoted,
            _ if is_quoted => is_escaped = byte == b'\\',
            b',' | b']' if depth == 0 => {
                cursor.at = at + 1;
                columns.skip(fault);
                return Ok(byte == b',');
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    cursor.at = cursor.text.len();
    Err(fault)
}

/// Skips the object at `start`, if allowed. A torn one runs to the next that starts a line or
/// follows a closing brace.
#[cold]
fn skip_object(
    fault: Error,
    cursor: &mut Cursor<'_>,
    start: usize,
    last: bool,
    columns: &mut Columns,
) -> Result<(), Error> {
    if !columns.may_skip() || may_be_cut(cursor, last) {
        return Err(fault.because(Reason::Malformed));
    }
    cursor.at = start;
    if cursor.peek() != Some(b'{') || cursor.pass_value(0).is_err() {
        let rest = &cursor.text.as_bytes()[start..];
        let is_start = |&at: &usize| at > 0 && matches!(rest[at - 1], b'\n' | b'}');
        let next = memchr::memchr_iter(b'{', rest).find(is_start);
        cursor.at = start + next.unwrap_or(rest.len());
        if next.is_none() && !last {
            return Err(fault);
        }
    }
    columns.skip(fault);
    Ok(())
}
