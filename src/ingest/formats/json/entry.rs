//! An entry in our own shape: a string, an integer, or `{"item", "weight", "op", "time"}`.

use super::cursor::{Cursor, Piece};
use crate::ingest::columns::Columns;
use crate::ingest::error::{Error, quote};
use crate::ingest::record::{Op, repeated_key, signed_weight, unknown_op};
use crate::ingest::record_options::RecordOptions;
use crate::ingest::skips::Reason;
use crate::ingest::{number, time};
use crate::sketch::ARRIVAL;

#[derive(Clone, Copy)]
enum Key {
    Item = 1,
    Weight = 2,
    Op = 4,
    Time = 8,
}

/// Appends the item's text. The caller ends the entry, once it has seen what follows.
#[inline(always)]
pub(super) fn read_item(cursor: &mut Cursor<'_>, columns: &mut Columns) -> Result<(), Error> {
    let bytes = cursor.text.as_bytes();
    match cursor.peek() {
        Some(b'"') => cursor.string_pieces(|piece| match piece {
            Piece::Run(start, end) => columns.append(bytes, start, end),
            Piece::Escaped(character) => {
                columns.text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }),
        Some(b'-' | b'0'..=b'9') => match cursor.number()? {
            (text, true) => {
                let start = cursor.at - text.len() + usize::from(text == "-0");
                columns.append(bytes, start, cursor.at);
                Ok(())
            }
            (text, false) => Err(Error::invalid(format!(
                "the number {} cannot be an item; send a string or an integer",
                quote(text)
            ))),
        },
        _ => Err(cursor.unexpected("an item, which is a string or an integer")),
    }
}

/// Appends the item of the object at the cursor, and returns its signed weight and time.
/// `None` is an object without an item.
#[inline(always)]
pub(super) fn read_object(
    cursor: &mut Cursor<'_>,
    options: &RecordOptions,
    columns: &mut Columns,
) -> Result<Option<(i64, i64)>, Error> {
    let (mut weight, mut op, mut time_ms, mut seen) = (1, None, ARRIVAL, 0);
    let mut has_more = cursor.enter(b'}', 0)?;
    while has_more {
        let key = read_key(cursor)?;
        if seen & key as u8 != 0 {
            return Err(repeated(key));
        }
        seen |= key as u8;
        match key {
            Key::Item => read_item(cursor, columns)?,
            Key::Weight => {
                weight = read_weight(cursor).map_err(|it| it.because(Reason::BadWeight))?
            }
            Key::Op => op = Some(read_op(cursor)?),
            Key::Time => {
                time_ms = read_time(cursor, options).map_err(|it| it.because(Reason::BadTime))?
            }
        }
        has_more = cursor.has_more(b'}')?;
    }
    if seen & Key::Item as u8 == 0 {
        return Ok(None);
    }
    Ok(Some((signed_weight(weight, op, options.direction)?, time_ms)))
}

#[inline(always)]
fn read_key(cursor: &mut Cursor<'_>) -> Result<Key, Error> {
    cursor.peek();
    if cursor.eat_literal(b"\"item\":") {
        Ok(Key::Item)
    } else if cursor.eat_literal(b"\"weight\":") {
        Ok(Key::Weight)
    } else if cursor.eat_literal(b"\"op\":") {
        Ok(Key::Op)
    } else if cursor.eat_literal(b"\"time\":") {
        Ok(Key::Time)
    } else {
        read_unusual_key(cursor)
    }
}

#[cold]
fn read_unusual_key(cursor: &mut Cursor<'_>) -> Result<Key, Error> {
    match &*cursor.key()? {
        "item" => Ok(Key::Item),
        "weight" => Ok(Key::Weight),
        "op" => Ok(Key::Op),
        "time" => Ok(Key::Time),
        other => Err(Error::invalid(format!(
            "the entry has the unknown key {}; an entry has item, weight, op and time. \
             For records of your own shape, set item_field",
            quote(other)
        ))),
    }
}

#[cold]
fn repeated(key: Key) -> Error {
    repeated_key(match key {
        Key::Item => "item",
        Key::Weight => "weight",
        Key::Op => "op",
        Key::Time => "time",
    })
}

#[inline(always)]
fn read_weight(cursor: &mut Cursor<'_>) -> Result<i64, Error> {
    match cursor.peek() {
        Some(b'-' | b'0'..=b'9') => number::parse_weight(cursor.number()?.0),
        // The JSON may well be valid.
        _ => {
            Err(Error::invalid(cursor.mismatch("a weight, which is a whole number without quotes")))
        }
    }
}

#[inline(always)]
fn read_op(cursor: &mut Cursor<'_>) -> Result<Op, Error> {
    if cursor.peek() != Some(b'"') {
        return Err(cursor.unexpected("an op, which is \"insert\" or \"delete\""));
    }
    match &*cursor.string()? {
        "insert" => Ok(Op::Insert),
        "delete" => Ok(Op::Delete),
        other => Err(unknown_op(other)),
    }
}

fn read_time(cursor: &mut Cursor<'_>, options: &RecordOptions) -> Result<i64, Error> {
    match cursor.peek() {
        Some(b'"') => time::parse(&cursor.string()?, &options.time_style),
        Some(b'-' | b'0'..=b'9') => time::parse(cursor.number()?.0, &options.time_style),
        _ => Err(cursor.unexpected("a time, which is RFC 3339 or Unix seconds")),
    }
}
