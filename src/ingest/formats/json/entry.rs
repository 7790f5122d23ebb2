//! An entry in our own shape: a string, an integer, or `{"item", "weight", "op", "time"}`.

use super::cursor::{Cursor, StringPart};
use crate::ingest::diagnostics::{Error, Reason, diagnostic, quote};
use crate::ingest::mapping::BatchBuilder;
use crate::ingest::options::RecordOptions;
use crate::ingest::values::{
    DecimalMark, Op, repeated_key, signed_weight, time, unknown_op, whole_weight,
};
use crate::sketch::ARRIVAL;

#[derive(Clone, Copy)]
enum EntryKey {
    Item = 1,
    Weight = 2,
    Op = 4,
    Time = 8,
}

/// Appends the item's text. The caller ends the entry, once it has seen what follows.
#[inline(always)]
pub(super) fn read_item(cursor: &mut Cursor<'_>, builder: &mut BatchBuilder) -> Result<(), Error> {
    let bytes = cursor.text.as_bytes();
    match cursor.peek() {
        Some(b'"') => cursor.string_parts(|part| match part {
            StringPart::Run(start, end) => builder.append(bytes, start, end),
            StringPart::Escaped(character) => {
                builder.text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            }
        }),
        Some(b'-' | b'0'..=b'9') => match cursor.number()? {
            (text, true) => {
                let start = cursor.at - text.len() + usize::from(text == "-0");
                builder.append(bytes, start, cursor.at);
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
    builder: &mut BatchBuilder,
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
            EntryKey::Item => read_item(cursor, builder)?,
            EntryKey::Weight => {
                weight = read_weight(cursor).map_err(|it| it.because(Reason::BadWeight))?
            }
            EntryKey::Op => op = Some(read_op(cursor)?),
            EntryKey::Time => {
                time_ms =
                    read_time(cursor, options, builder).map_err(|it| it.because(Reason::BadTime))?
            }
        }
        has_more = cursor.has_more(b'}')?;
    }
    if seen & EntryKey::Item as u8 == 0 {
        return Ok(None);
    }
    Ok(Some((signed_weight(weight, op, options.direction)?, time_ms)))
}

#[inline(always)]
fn read_key(cursor: &mut Cursor<'_>) -> Result<EntryKey, Error> {
    cursor.peek();
    if cursor.eat_literal(b"\"item\":") {
        Ok(EntryKey::Item)
    } else if cursor.eat_literal(b"\"weight\":") {
        Ok(EntryKey::Weight)
    } else if cursor.eat_literal(b"\"op\":") {
        Ok(EntryKey::Op)
    } else if cursor.eat_literal(b"\"time\":") {
        Ok(EntryKey::Time)
    } else {
        read_unusual_key(cursor)
    }
}

#[cold]
fn read_unusual_key(cursor: &mut Cursor<'_>) -> Result<EntryKey, Error> {
    match &*cursor.key()? {
        "item" => Ok(EntryKey::Item),
        "weight" => Ok(EntryKey::Weight),
        "op" => Ok(EntryKey::Op),
        "time" => Ok(EntryKey::Time),
        other => Err(Error::invalid(diagnostic!(
            "the entry has the unknown key {}; an entry has item, weight, op and time. \
             For records of your own shape, set `item_field`",
            quote(other)
        ))),
    }
}

#[cold]
fn repeated(key: EntryKey) -> Error {
    repeated_key(match key {
        EntryKey::Item => "item",
        EntryKey::Weight => "weight",
        EntryKey::Op => "op",
        EntryKey::Time => "time",
    })
}

#[inline(always)]
fn read_weight(cursor: &mut Cursor<'_>) -> Result<i64, Error> {
    match cursor.peek() {
        Some(b'-' | b'0'..=b'9') => whole_weight(cursor.number()?.0, DecimalMark::Point),
        // The JSON itself may be valid, so the error does not call it invalid.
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

fn read_time(
    cursor: &mut Cursor<'_>,
    options: &RecordOptions,
    builder: &mut BatchBuilder,
) -> Result<i64, Error> {
    let text = match cursor.peek() {
        Some(b'"') => cursor.string()?,
        Some(b'-' | b'0'..=b'9') => cursor.number()?.0.into(),
        _ => return Err(cursor.unexpected("a time, which is RFC 3339 or Unix seconds")),
    };
    Ok(builder.note_time("time", &text, time::parse(&text, &options.time_style)?))
}
