//! Rewrites a message from OTLP's JSON to protobuf, so that one reader serves both encodings.

use std::borrow::Cow;
use std::ops::Range;

use prost::encoding::encode_varint;

use super::schema::{BYTES, Content, FIXED_64, MAX_FIELDS, Message, VARINT, field, malformed};
use crate::ingest::diagnostics::{Error, quote};
use crate::ingest::formats::json::Cursor;
use crate::ingest::values::ExactDecimal;

/// The length of an inner message is written before that message is known, so it always takes this
/// many bytes. They hold up to 2 MiB.
const LENGTH_BYTES: usize = 3;
/// The protobuf is at most this many times as long as the JSON. The worst case is `{},`, which
/// becomes four bytes.
pub(super) const MAX_GROWTH: usize = 2;

/// `json` is one value of up to 1 MiB. Fields that are never read are left out.
pub(super) fn to_protobuf(json: &str, message: Message, output: &mut Vec<u8>) -> Result<(), Error> {
    output.clear();
    output.reserve_exact(MAX_GROWTH * json.len());
    let written = write_message(&mut Cursor::new(json), message, 0, output);
    written.map_err(|error| malformed(error.detail))
}

/// `depth` counts the messages around this one.
fn write_message(
    cursor: &mut Cursor<'_>,
    message: Message,
    depth: usize,
    output: &mut Vec<u8>,
) -> Result<(), Error> {
    // Where each field lies in the output. Of two equal keys, the later one replaces the earlier.
    let mut written = [const { 0..0 }; MAX_FIELDS];
    let mut has_more = enter(cursor, *b"{}", depth)?;
    while has_more {
        let key = cursor.key()?;
        if let Some(index) = message.fields().iter().position(|(known, _)| *known == key) {
            remove_field(index, &mut written, output);
            let start = output.len();
            // A null stands for the default.
            match cursor.peek() {
                Some(b'n') => cursor.skip_value(0)?,
                _ => write_field(cursor, index + 1, message.fields()[index].1, depth, output)?,
            }
            written[index] = start..output.len();
        } else {
            cursor.skip_value(0)?;
        }
        has_more = cursor.has_more(b'}')?;
    }
    Ok(())
}

fn remove_field(index: usize, written: &mut [Range<usize>], output: &mut Vec<u8>) {
    let removed = written[index].clone();
    if removed.is_empty() {
        return;
    }
    output.drain(removed.clone());
    for later in written.iter_mut().filter(|field| field.start >= removed.end) {
        *later = later.start - removed.len()..later.end - removed.len();
    }
}

fn enter(cursor: &mut Cursor<'_>, [open, close]: [u8; 2], depth: usize) -> Result<bool, Error> {
    if cursor.peek() != Some(open) {
        return Err(cursor.unexpected(if open == b'{' { "an object" } else { "an array" }));
    }
    cursor.enter(close, depth)
}

fn write_field(
    cursor: &mut Cursor<'_>,
    number: usize,
    content: Content,
    depth: usize,
    output: &mut Vec<u8>,
) -> Result<(), Error> {
    let key = |wire_type: u8| (number as u8) << 3 | wire_type;
    match content {
        Content::Text => write_text(key(BYTES), &cursor.string()?, output),
        Content::Bool if cursor.eat_literal(b"true") => output.extend([key(VARINT), 1]),
        Content::Bool if cursor.eat_literal(b"false") => output.extend([key(VARINT), 0]),
        Content::Bool => return Err(cursor.unexpected("true or false")),
        Content::Integer => {
            output.push(key(VARINT));
            encode_varint(integer(cursor)?, output);
        }
        Content::Nanos => {
            output.push(key(FIXED_64));
            output.extend(integer(cursor)?.to_le_bytes());
        }
        // JSON has no number for NaN, and a value is read as text in the end.
        Content::Double if cursor.peek() == Some(b'"') => {
            write_field(cursor, field::VALUE_STRING, Content::Text, depth, output)?
        }
        Content::Double => {
            output.push(key(FIXED_64));
            output.extend(cursor.number()?.0.parse().unwrap_or(f64::NAN).to_le_bytes());
        }
        Content::One(inner) => {
            output.push(key(BYTES));
            let start = output.len() + LENGTH_BYTES;
            output.resize(start, 0);
            write_message(cursor, inner, depth + 1, output)?;
            let length = output.len() - start;
            let bytes = [length as u8 | 0x80, (length >> 7) as u8 | 0x80, (length >> 14) as u8];
            output[start - LENGTH_BYTES..start].copy_from_slice(&bytes);
        }
        Content::Many(inner) => {
            let mut has_more = enter(cursor, *b"[]", depth)?;
            while has_more {
                write_field(cursor, number, Content::One(inner), depth, output)?;
                has_more = cursor.has_more(b']')?;
            }
        }
        Content::Unread(_) | Content::Reserved => cursor.skip_value(0)?,
    }
    Ok(())
}

fn write_text(key: u8, text: &str, output: &mut Vec<u8>) {
    output.push(key);
    encode_varint(text.len() as u64, output);
    output.extend_from_slice(text.as_bytes());
}

/// A whole number, with or without quotes. A negative one wraps, as it does in protobuf.
fn integer(cursor: &mut Cursor<'_>) -> Result<u64, Error> {
    let is_quoted = cursor.peek() == Some(b'"');
    let text: Cow<'_, str> = if is_quoted { cursor.string()? } else { cursor.number()?.0.into() };
    let signed = || match ExactDecimal::parse(&text)?.round() {
        Some((whole, false)) => Some(whole as u64),
        _ => text.parse::<i64>().ok().map(|whole| whole as u64),
    };
    let whole = text.parse().ok().or_else(signed);
    whole.ok_or_else(|| {
        Error::invalid(format!(
            "{} is not a whole number; OTLP writes even an enum as one",
            quote(&text)
        ))
    })
}
