//! Array elements as serializers write them: no escapes, and either no
//! spaces or one after each comma and colon.
//!
//! Each function takes as many elements as it can, with the comma after each, and returns where it
//! stopped. It rejects nothing: the general parser reads or rejects whatever is left.

use crate::ingest::mapping::BatchBuilder;
use crate::ingest::scan::{self, BLOCK_BYTES};
use crate::ingest::values::{Direction, Op, signed_weight};
use crate::sketch::ARRIVAL;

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

/// `{"item":"a","weight":2,"op":"delete"},` with the last two keys optional, in any order.
#[inline(always)]
pub(super) fn objects(
    bytes: &[u8],
    at: usize,
    direction: Direction,
    builder: &mut BatchBuilder,
) -> usize {
    let mut from_colon = bytes[at..].iter().take(BLOCK_BYTES).skip_while(|&&byte| byte != b':');
    if from_colon.nth(1) == Some(&b' ') {
        objects_with::<true>(bytes, at, direction, builder)
    } else {
        objects_with::<false>(bytes, at, direction, builder)
    }
}

#[inline(always)]
fn objects_with<const SPACED: bool>(
    bytes: &[u8],
    mut at: usize,
    direction: Direction,
    builder: &mut BatchBuilder,
) -> usize {
    while let Some(object) = Object::read::<SPACED>(bytes, at) {
        let Ok(weight) = signed_weight(object.weight, object.op, direction) else { break };
        let kept = builder.text.len();
        builder.append(bytes, object.item.0, object.item.1);
        if builder.end_entry(weight, ARRIVAL).is_err() {
            builder.text.truncate(kept);
            break;
        }
        at = object.next;
    }
    at
}

struct Object {
    item: (usize, usize),
    weight: i64,
    op: Option<Op>,
    next: usize,
}

impl Object {
    #[inline(always)]
    fn read<const SPACED: bool>(bytes: &[u8], at: usize) -> Option<Self> {
        let (mut item, mut weight, mut op) = (None, None, None);
        let mut rest = bytes.get(at..)?.strip_prefix(b"{")?;
        loop {
            if let (None, Some(value)) = (item, after(rest, b"\"item\":", SPACED)) {
                let start = bytes.len() - value.strip_prefix(b"\"")?.len();
                let end = string_end(bytes, start)?;
                (item, rest) = (Some((start, end)), bytes[end..].strip_prefix(b"\"")?);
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
            } else {
                return None;
            }
            match after(rest, b",", SPACED) {
                Some(member) => rest = member,
                None => break,
            }
        }
        let next = bytes.len() - after(rest, b"},", SPACED)?.len();
        Some(Self { item: item?, weight: weight.unwrap_or(1), op, next })
    }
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
    const ONES: u64 = u64::MAX / 0xff;
    let sign = usize::from(bytes[0] == b'-');
    let unsigned = *bytes[sign..].first_chunk()?;
    let (word, digits) =
        (u64::from_le_bytes(unsigned) ^ (ONES * 0x30), scan::leading_digits(unsigned));
    let has_leading_zero = (word & 0xff == 0) & (digits > 1);
    if digits == 0 || digits == 8 || has_leading_zero {
        return None;
    }
    // Fold neighbouring digits into pairs, the pairs into fours, and those into one.
    let mut value = word << (64 - 8 * digits);
    value = (value * 10 + (value >> 8)) & 0x00ff_00ff_00ff_00ff;
    value = (value * 100 + (value >> 16)) & 0x0000_ffff_0000_ffff;
    value = (value * 10_000 + (value >> 32)) & 0xffff_ffff;
    Some((value as i64 * (1 - 2 * sign as i64), sign + digits))
}
