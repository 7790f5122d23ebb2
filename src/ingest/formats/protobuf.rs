//! The `topkd.v1.Batch` message, to and from a [`Batch`].
//!
//! A request body is read straight into columns. prost would first build a message,
//! in which two bytes of input can become a `String` of 24.

use std::ops::Range;

use prost::encoding::{encode_varint, encoded_len_varint};

use crate::ingest::diagnostics::{Error, ErrorKind, Position, Reason};
use crate::ingest::mapping::{BatchBuilder, Decoded};
use crate::ingest::options::RecordOptions;
use crate::ingest::values::{Direction, signed_weight, time};
use crate::sketch::{ARRIVAL, Batch, BatchError, Weights, unzigzag};

// The field numbers of the batch message.
const TEXT: u64 = 1;
const LENGTHS: u64 = 2;
const WEIGHTS: u64 = 3;
const TIMES_MS: u64 = 4;
const ITEMS: u64 = 5;

/// Encodes some of the entries, several times faster than prost does.
pub(crate) fn encode(batch: &Batch, entries: Range<usize>) -> Vec<u8> {
    encode_after(batch, entries, Vec::with_capacity)
}

/// Like [`encode`], but appends to the buffer that `start_with` makes from the message's length.
pub(crate) fn encode_after(
    batch: &Batch,
    entries: Range<usize>,
    start_with: impl FnOnce(usize) -> Vec<u8>,
) -> Vec<u8> {
    let ends = &batch.ends()[entries.clone()];
    let start = entries.start.checked_sub(1).map_or(0, |before| batch.ends()[before]);
    let text = &batch.text()[start as usize..ends.last().map_or(start, |&end| end) as usize];
    let later = ends.iter().skip(1).zip(ends).map(|(end, start)| end - start);
    let lengths = ends.first().map(|end| end - start).into_iter().chain(later);
    let zigzag = |value: &i64| (value << 1 ^ value >> 63) as u64;
    let weights = match batch.weights() {
        Weights::AllInserts => Vec::new(),
        Weights::AllDeletes => pack(ends.iter().map(|_| zigzag(&-1))),
        Weights::Each(weights) => pack(weights[entries.clone()].iter().map(zigzag)),
    };
    let times_ms = pack(batch.times_ms().get(entries).unwrap_or_default().iter().map(zigzag));
    // A length under 128 is its own varint, so the usual case compiles to vector instructions.
    let lengths = match lengths.clone().fold(0, u32::max) {
        ..0x80 => lengths.map(|length| length as u8).collect(),
        _ => pack(lengths.map(u64::from)),
    };

    let fields = [(TEXT, text), (LENGTHS, &lengths), (WEIGHTS, &weights), (TIMES_MS, &times_ms)];
    let fields = fields.into_iter().filter(|(_, payload)| !payload.is_empty());
    let field_bytes =
        |(_, payload): (u64, &[u8])| 1 + encoded_len_varint(payload.len() as u64) + payload.len();
    let mut body = start_with(fields.clone().map(field_bytes).sum());
    for (field, payload) in fields {
        encode_varint(field << 3 | 2, &mut body);
        encode_varint(payload.len() as u64, &mut body);
        body.extend_from_slice(payload);
    }
    body
}

fn pack(values: impl Iterator<Item = u64>) -> Vec<u8> {
    let mut packed = Vec::with_capacity(values.size_hint().1.unwrap_or_default());
    // Neighbouring events often share their time, whose bytes are then worked out once.
    let (mut previous, mut bytes, mut length) = (0, [0; 16], 0);
    for value in values {
        if value < 0x80 {
            packed.push(value as u8);
            continue;
        }
        if value != previous {
            (previous, length) = (value, value.ilog2() as usize / 7 + 1);
            for (index, byte) in bytes[..length].iter_mut().enumerate() {
                *byte = (value >> (7 * index)) as u8 | 0x80;
            }
            bytes[length - 1] &= 0x7f;
        }
        let kept = packed.len() + length;
        packed.extend_from_slice(&bytes);
        packed.truncate(kept);
    }
    packed
}

pub(crate) fn decode(body: &[u8], direction: Direction) -> Result<Batch, Error> {
    let (text, lengths, weights, times_ms) = read_columns(body)?;
    assemble(text, lengths, weights, times_ms, direction)
}

/// Like [`decode`], but an entry at a time, so that a bad one can be skipped.
pub(crate) fn decode_each(body: &[u8], options: &RecordOptions) -> Result<Decoded, Error> {
    let (text, lengths, weights, times_ms) = read_columns(body)?;
    let fits = |column: &[i64]| column.is_empty() || column.len() == lengths.len();
    if !fits(&weights)
        || !fits(&times_ms)
        || lengths.iter().map(|&it| it as usize).sum::<usize>() != text.len()
    {
        return assemble(text, lengths, weights, times_ms, options.direction).map(Decoded::from);
    }
    let mut builder = BatchBuilder::new(text.len(), lengths.len(), options, Position::Index(0));
    let mut rest = &text[..];
    for (index, &length) in lengths.iter().enumerate() {
        let item = rest.split_off(..length as usize).unwrap_or_default();
        let mut add = || {
            let weight =
                signed_weight(weights.get(index).copied().unwrap_or(1), None, options.direction)?;
            let time_ms = times_ms.get(index).copied().unwrap_or(ARRIVAL);
            check_time(time_ms)?;
            str::from_utf8(item).map_err(|_| BatchError::NotUtf8(index))?;
            builder.text.extend_from_slice(item);
            builder.end_entry(weight, time_ms)
        };
        add().or_else(|cause| builder.reject(cause))?;
    }
    builder.finish()
}

fn check_time(time_ms: i64) -> Result<(), Error> {
    let detail = "a time lies outside the years 0 to 9999; give Unix milliseconds";
    let is_valid = time_ms == ARRIVAL || time::RANGE_MS.contains(&time_ms);
    is_valid.then_some(()).ok_or_else(|| Error::of_record(Reason::BadTime, detail))
}

/// The text, the lengths, the weights and the times.
type RawColumns = (Vec<u8>, Vec<u32>, Vec<i64>, Vec<i64>);

fn read_columns(body: &[u8]) -> Result<RawColumns, Error> {
    let sizes = Sizes::of(body)?;
    if sizes.items > 0 && (sizes.lengths > 0 || !sizes.text.is_empty()) {
        return Err(both_forms());
    }
    let mut text = Vec::with_capacity(sizes.text.len() + sizes.item_bytes);
    text.extend_from_slice(sizes.text);
    let mut lengths = Vec::with_capacity(sizes.lengths + sizes.items);
    let mut weights = Vec::with_capacity(sizes.weights);
    let mut times_ms = Vec::with_capacity(sizes.times);

    for_each_field(body, |field, payload| match field {
        LENGTHS => extend(&mut lengths, payload, clamp),
        WEIGHTS => extend(&mut weights, payload, unzigzag),
        TIMES_MS => extend(&mut times_ms, payload, unzigzag),
        ITEMS => {
            text.extend_from_slice(payload);
            lengths.push(clamp(payload.len() as u64));
            Some(())
        }
        _ => Some(()),
    })?;
    Ok((text, lengths, weights, times_ms))
}

/// The bytes that [`decode`] allocates besides the text.
pub(crate) fn column_bytes(body: &[u8]) -> usize {
    Sizes::of(body).map_or(0, |it| 4 * (it.lengths + it.items) + 8 * (it.weights + it.times))
}

#[derive(Default)]
struct Sizes<'a> {
    text: &'a [u8],
    lengths: usize,
    weights: usize,
    times: usize,
    items: usize,
    item_bytes: usize,
}

impl<'a> Sizes<'a> {
    fn of(body: &'a [u8]) -> Result<Self, Error> {
        let mut sizes = Self::default();
        for_each_field(body, |field, payload| {
            match field {
                TEXT => sizes.text = payload,
                LENGTHS => sizes.lengths += count_varints(payload),
                WEIGHTS => sizes.weights += count_varints(payload),
                TIMES_MS => sizes.times += count_varints(payload),
                ITEMS => {
                    sizes.items += 1;
                    sizes.item_bytes += payload.len();
                }
                _ => {}
            }
            Some(())
        })?;
        Ok(sizes)
    }
}

/// Visits each field with its bytes. A lone varint looks like a packed run of one.
fn for_each_field<'a>(
    mut body: &'a [u8],
    mut visit: impl FnMut(u64, &'a [u8]) -> Option<()>,
) -> Result<(), Error> {
    let mut next = |body: &mut &'a [u8]| {
        let key = varint(body)?;
        let (field, wire_type) = (key >> 3, key & 7);
        let length = match (field, wire_type) {
            (0 | 0x2000_0000.., _) => return None,
            (_, 2) => usize::try_from(varint(body)?).ok()?,
            (LENGTHS..=TIMES_MS | 6.., 0) => {
                let mut after = *body;
                varint(&mut after)?;
                body.len() - after.len()
            }
            (6.., 1) => 8,
            (6.., 5) => 4,
            _ => return None,
        };
        visit(field, body.split_off(..length)?)
    };
    while !body.is_empty() {
        next(&mut body).ok_or_else(|| {
            Error::invalid(
                "the body is not a topkd.v1.Batch message; check Content-Type, \
                 and with curl use --data-binary",
            )
        })?;
    }
    Ok(())
}

#[inline(always)]
pub(crate) fn varint(bytes: &mut &[u8]) -> Option<u64> {
    if let [first @ ..0x80, rest @ ..] = *bytes {
        *bytes = rest;
        return Some((*first).into());
    }
    let mut value = 0;
    for (index, &byte) in bytes.iter().take(10).enumerate() {
        value |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            *bytes = &bytes[index + 1..];
            return (index < 9 || byte < 2).then_some(value);
        }
    }
    None
}

fn count_varints(packed: &[u8]) -> usize {
    // Sums of single bytes vectorise well.
    let count = |chunk: &[u8]| chunk.iter().map(|&byte| u8::from(byte < 0x80)).sum::<u8>();
    packed.chunks(128).map(|chunk| usize::from(count(chunk))).sum()
}

fn extend<T>(column: &mut Vec<T>, mut packed: &[u8], convert: impl Fn(u64) -> T) -> Option<()> {
    // Short items and small weights take one byte each.
    if packed.is_ascii() {
        column.extend(packed.iter().map(|&byte| convert(byte.into())));
        return Some(());
    }
    while !packed.is_empty() {
        column.push(convert(varint(&mut packed)?));
    }
    Some(())
}

/// A length that does not fit stays too long, where a cast would wrap it.
fn clamp(length: u64) -> u32 {
    u32::try_from(length).unwrap_or(u32::MAX)
}

fn both_forms() -> Error {
    Error::invalid("the batch has both `items` and `text` or `lengths`; give one or the other")
}

fn assemble(
    text: Vec<u8>,
    mut lengths: Vec<u32>,
    mut weights: Vec<i64>,
    times_ms: Vec<i64>,
    direction: Direction,
) -> Result<Batch, Error> {
    let mut total = 0_u64;
    for length in &mut lengths {
        total += u64::from(*length);
        *length = total as u32;
    }
    if total != text.len() as u64 {
        return Err(Error::invalid(format!(
            "the lengths add up to {total} bytes and the text has {}; count UTF-8 bytes",
            text.len()
        )));
    }
    if u32::try_from(total).is_err() {
        return Err(Error::new(ErrorKind::TooLarge, "a batch holds at most 4 GiB of items"));
    }
    for (index, weight) in weights.iter_mut().enumerate() {
        *weight = signed_weight(*weight, None, direction)
            .map_err(|error| error.at(Position::Index(index)))?;
    }
    for (index, &time_ms) in times_ms.iter().enumerate() {
        check_time(time_ms).map_err(|error| error.at(Position::Index(index)))?;
    }
    let weights = match direction {
        _ if !weights.is_empty() => Weights::Each(weights),
        Direction::Delete => Weights::AllDeletes,
        Direction::Insert | Direction::Both => Weights::AllInserts,
    };
    Ok(Batch::from_columns(text, lengths, weights, times_ms)?)
}
