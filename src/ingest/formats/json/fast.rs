//! Array elements as serializers write them: no escapes, and either no
//! spaces or one after each comma and colon.
//!
//! Each function takes as many elements as it can, with the comma after each, and returns where it
//! stopped. It rejects nothing: the general parser reads or rejects whatever is left.

use std::ops::Range;

use crate::ingest::mapping::BatchBuilder;
use crate::ingest::options::RecordOptions;
use crate::ingest::scan::{self, BLOCK_BYTES};
use crate::ingest::values::{Op, signed_weight};
use crate::sketch::{ARRIVAL, MAX_ITEM_BYTES};

/// `"a","b",`
#[inline(always)]
pub(super) fn strings(bytes: &[u8], at: usize, builder: &mut BatchBuilder) -> usize {
    let mut run = builder.unit_run();
    // Blocks are scanned whatever the items' lengths, so no scan waits for the one before.
    let (mut start, mut offset) = (at + 1, at + 1);
    while let Some(block) = bytes[offset..].first_chunk() {
        // The opening quote of the next item may have fallen into this block.
        let mut stops = scan::wide(block, scan::string_stops) & !0 << start.saturating_sub(offset);
        while stops != 0 {
            let end = offset + stops.trailing_zeros() as usize;
            let next = match bytes.get(end..).and_then(<[u8]>::first_chunk) {
                Some(&word) if u32::from_le_bytes(word) << 8 == u32::from_le_bytes(*b"\0\",\"") => {
                    end + 3
                }
                Some(&word) if word == *b"\", \"" => end + 4,
                _ => return start - 1,
            };
            if !run.push(bytes, start, end) {
                return start - 1;
            }
            start = next;
            // Drop this closing quote and the next opening one.
            stops &= stops - 1;
            stops &= stops.wrapping_sub(1);
        }
        offset += block.len();
    }
    start - 1
}

/// `{"item":"a","weight":2,"op":"delete","time":1767607200.5},` with the keys in any order.
/// Only `item` is required.
#[inline(always)]
pub(super) fn objects(
    text: &str,
    at: usize,
    options: &RecordOptions,
    builder: &mut BatchBuilder,
) -> usize {
    for_each_object(
        text,
        at,
        options,
        #[inline(always)]
        |object| {
            let kept = builder.text.len();
            builder.append(text.as_bytes(), object.item.start, object.item.end);
            let is_added =
                object.sketch.is_none() && builder.end_entry(object.weight, object.time_ms).is_ok();
            if !is_added {
                builder.text.truncate(kept);
            }
            is_added
        },
    )
}

/// The same, with the key `sketch` in each.
#[inline(always)]
pub(super) fn named_objects(
    text: &str,
    at: usize,
    options: &RecordOptions,
    builder: &mut BatchBuilder,
) -> usize {
    let Some(batches) = builder.by_sketch.as_deref_mut() else { return at };
    let (mut records, mut latest_sketch, mut batch) = (0, 0..0, 0);
    let end = for_each_object(
        text,
        at,
        options,
        #[inline(always)]
        |Object { sketch, item, weight, time_ms }| {
            let Some(sketch) = sketch.filter(|_| item.len() <= MAX_ITEM_BYTES) else {
                return false;
            };
            if sketch != latest_sketch {
                let Ok(found) = batches.batch_of(&text[sketch.clone()], 0) else { return false };
                (latest_sketch, batch) = (sketch, found);
            }
            let is_added = batches.push(batch, &text.as_bytes()[item], weight, time_ms).is_ok();
            records += usize::from(is_added);
            is_added
        },
    );
    builder.count_entries_by_sketch(records);
    end
}

/// Stops before the first object that `add` does not take.
#[inline(always)]
fn for_each_object(
    text: &str,
    mut at: usize,
    options: &RecordOptions,
    mut add: impl FnMut(Object) -> bool,
) -> usize {
    let bytes = text.as_bytes();
    let mut from_colon = bytes[at..].iter().take(BLOCK_BYTES).skip_while(|&&byte| byte != b':');
    let is_spaced = from_colon.nth(1) == Some(&b' ');
    loop {
        let read = match is_spaced {
            true => Object::read::<true>(bytes, at, options),
            false => Object::read::<false>(bytes, at, options),
        };
        let Some((object, next)) = read else { return at };
        if !add(object.clone()) {
            return at;
        }
        let is_timed = object.time_ms != ARRIVAL;
        let (before, after) = (&bytes[at..object.item.start], &bytes[object.item.end..next]);
        at = next;
        // A client gives a run of entries the same sketch and time.
        while is_timed && let Some(item) = item_between(bytes, at, before, after) {
            let next = item.end + after.len();
            if !add(Object { item, ..object.clone() }) {
                return at;
            }
            at = next;
        }
    }
}

/// The item of the object at `at`, if the rest of that object is `before` and `after`.
#[inline(always)]
fn item_between(bytes: &[u8], at: usize, before: &[u8], after: &[u8]) -> Option<Range<usize>> {
    let start = bytes.len() - bytes[at..].strip_prefix(before)?.len();
    let end = string_end(bytes, start)?;
    bytes[end..].starts_with(after).then_some(start..end)
}

#[derive(Clone)]
struct Object {
    sketch: Option<Range<usize>>,
    item: Range<usize>,
    /// It is negative for a delete.
    weight: i64,
    time_ms: i64,
}

impl Object {
    /// Also returns where the next element starts.
    #[inline(always)]
    fn read<const SPACED: bool>(
        bytes: &[u8],
        at: usize,
        options: &RecordOptions,
    ) -> Option<(Self, usize)> {
        let (mut sketch, mut item, mut weight, mut op, mut time_ms) =
            (None, None, None, None, None);
        let mut rest = bytes.get(at..)?.strip_prefix(b"{")?;
        loop {
            if let (None, Some(value)) = (&item, after(rest, b"\"item\":", SPACED)) {
                rest = &bytes[item.insert(string(bytes, value)?).end + 1..];
            } else if let (None, Some(value)) = (weight, after(rest, b"\"weight\":", SPACED)) {
                let (number, length) = short_integer(value.first_chunk()?)?;
                (weight, rest) = (Some(number), &value[length..]);
            } else if let (None, Some(value)) = (op, after(rest, b"\"op\":", SPACED)) {
                // Inserts and deletes are mixed unpredictably, so nothing branches on the op.
                let word = u64::from_le_bytes(*value.first_chunk()?);
                let [insert, delete] = [*b"\"insert\"", *b"\"delete\""].map(u64::from_le_bytes);
                if (word ^ insert).min(word ^ delete) != 0 {
                    return None;
                }
                op = Some(if word == delete { Op::Delete } else { Op::Insert });
                rest = &value[8..];
            } else if let (None, Some(value)) = (time_ms, after(rest, b"\"time\":", SPACED)) {
                let style = &options.time_style;
                (style.unit.is_none() && style.format.is_none()).then_some(())?;
                let (millis, length) = unix_seconds(value.first_chunk()?)?;
                (time_ms, rest) = (Some(millis), &value[length..]);
            } else if let (None, Some(value)) = (&sketch, after(rest, b"\"sketch\":", SPACED)) {
                rest = &bytes[sketch.insert(string(bytes, value)?).end + 1..];
            } else {
                return None;
            }
            match after(rest, b",", SPACED) {
                Some(member) => rest = member,
                None => break,
            }
        }
        let next = bytes.len() - after(rest, b"},", SPACED)?.len();
        let weight = signed_weight(weight.unwrap_or(1), op, options.direction).ok()?;
        Some((Self { sketch, item: item?, weight, time_ms: time_ms.unwrap_or(ARRIVAL) }, next))
    }
}

/// Where the text of a string lies in `bytes`. `value` is the rest of `bytes`, from the opening
/// quote on.
#[inline(always)]
fn string(bytes: &[u8], value: &[u8]) -> Option<Range<usize>> {
    let start = bytes.len() - value.strip_prefix(b"\"")?.len();
    let end = string_end(bytes, start)?;
    (bytes[end] == b'"').then_some(start..end)
}

/// Ten digits of seconds and up to eight of a fraction, as milliseconds, and their length.
#[inline(always)]
fn unix_seconds(bytes: &[u8; 19]) -> Option<(i64, usize)> {
    let (&high, rest) = bytes.split_first_chunk::<8>()?;
    let (&[tens, ones, mark], fraction) = rest.split_first_chunk()?;
    let are_digits =
        scan::leading_digits(high) == 8 && tens.is_ascii_digit() && ones.is_ascii_digit();
    if !are_digits || high[0] == b'0' {
        return None;
    }
    let low = u64::from(tens - b'0') * 10 + u64::from(ones - b'0');
    let whole_ms = (scan::value_of_digits(high, 8) * 100 + low) as i64 * 1000;
    if mark != b'.' {
        return Some((whole_ms, 10));
    }
    let fraction = *fraction.first_chunk()?;
    let places = Some(scan::leading_digits(fraction)).filter(|&places| places > 0)?;
    let kept = places.min(3);
    let millis = scan::value_of_digits(fraction, kept) * [0, 100, 10, 1][kept];
    Some((whole_ms + millis as i64, 11 + places))
}

/// What follows `literal` and, if the body is spaced, one space.
#[inline(always)]
fn after<'a, const N: usize>(
    bytes: &'a [u8],
    literal: &[u8; N],
    is_spaced: bool,
) -> Option<&'a [u8]> {
    let (head, rest) = bytes.split_first_chunk::<N>()?;
    if head != literal {
        return None;
    }
    if is_spaced { rest.strip_prefix(b" ") } else { Some(rest) }
}

/// The first quote, backslash or control character from `at` on, unless the end is near.
#[inline(always)]
fn string_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        let (blocks, _) = bytes.get(at..at + 2 * BLOCK_BYTES)?.as_chunks::<BLOCK_BYTES>();
        let stops = scan::string_stops(&blocks[0]) | scan::string_stops(&blocks[1]) << BLOCK_BYTES;
        if stops != 0 {
            return Some(at + stops.trailing_zeros() as usize);
        }
        at += 2 * BLOCK_BYTES;
    }
}

/// An integer of up to seven digits and its length, with no branch on its length or sign.
#[inline(always)]
fn short_integer(bytes: &[u8; 9]) -> Option<(i64, usize)> {
    let sign = usize::from(bytes[0] == b'-');
    let unsigned = *bytes[sign..].first_chunk()?;
    let digits = scan::leading_digits(unsigned);
    let has_leading_zero = (unsigned[0] == b'0') & (digits > 1);
    if digits == 0 || digits == 8 || has_leading_zero {
        return None;
    }
    Some((scan::value_of_digits(unsigned, digits) as i64 * (1 - 2 * sign as i64), sign + digits))
}
