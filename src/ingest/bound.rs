//! The most that a piece of input can decode to, known before decoding it.

use memchr::{memchr, memchr_iter};

use super::charset::Transcoder;
use super::formats::{Entries, Format, Framing, protobuf, table};
use super::options::Options;
use super::record_options::RecordOptions;

/// Up to this size, assuming the worst is cheaper than counting.
const SMALL_BYTES: usize = 16 << 10;
/// Messages, field names and the slack of each buffer.
const FIXED_BYTES: usize = 4 << 10;
/// The same, where a message may list a header's names.
const TABLE_FIXED_BYTES: usize = 48 << 10;

/// The most heap that [`decode`](super::decode) holds for this body, its result included.
pub(crate) fn memory_bound(body: &[u8], options: &Options) -> usize {
    const END: usize = size_of::<u32>();
    const GAP: usize = size_of::<(u32, u32)>();
    const WEIGHT_AND_TIME: usize = 2 * size_of::<i64>();

    let Ok(format) = options.stated_format() else { return FIXED_BYTES };
    let (framing, is_bare) =
        (format.properties().framing, format.properties().entries == Entries::BareItems);
    let is_small = body.len() <= SMALL_BYTES;
    if format == Format::Protobuf {
        let column_bytes = if is_small { 8 * body.len() } else { protobuf::column_bytes(body) };
        return FIXED_BYTES + body.len() + column_bytes;
    }
    let Ok(transcoder) = Transcoder::new(body, options.charset, format) else {
        return FIXED_BYTES;
    };
    let converted_bytes = if transcoder.may_copy(body) { 3 * body.len() } else { 0 };
    let text_bytes = converted_bytes.max(body.len());
    let may_hold = |byte: u8| is_small || memchr(byte, body).is_some();
    let entry_bytes = match framing {
        Framing::Lines(_) if is_bare => END + GAP,
        Framing::Json if !may_hold(b'{') => END,
        Framing::Lines(_) | Framing::Json | Framing::Table(_) | Framing::Protobuf => {
            END + GAP + WEIGHT_AND_TIME
        }
    };
    // Converted text may fall on the other side of `SMALL_BYTES`.
    let entries = most_entries(body, format) + converted_bytes.min(SMALL_BYTES / 2 + 1);
    // Unescaping a value makes a copy of it, and so does mending lines that end in a lone CR.
    let copies = item_copies(&options.records, format);
    let extra_copies = match framing {
        Framing::Protobuf => 0,
        Framing::Lines(_) if is_bare => usize::from(may_hold(b'\r')),
        Framing::Json => copies * usize::from(may_hold(b'\\')),
        Framing::Table(_) => (copies + 1) * usize::from(may_hold(b'"')),
        Framing::Lines(_) => copies * usize::from(may_hold(b'\\')) + usize::from(may_hold(b'\r')),
    };
    let fixed_bytes = if format.is_table() { TABLE_FIXED_BYTES } else { FIXED_BYTES };
    fixed_bytes + converted_bytes + (copies + extra_copies) * text_bytes + entries * entry_bytes
}

/// No fewer than the entries in `text`.
pub(super) fn most_entries(text: &[u8], format: Format) -> usize {
    // An entry takes a byte, and another to part it from the next.
    let densest = text.len() / 2 + 1;
    if text.len() <= SMALL_BYTES {
        return densest;
    }
    let count = |byte: u8| memchr_iter(byte, text).count();
    let separators = match format.properties().framing {
        Framing::Protobuf => densest,
        Framing::Json => count(b','),
        Framing::Table(_) => count(b'\n') + count(b'\r'),
        Framing::Lines(_) => match count(b'\n') {
            0 => count(b'\r'),
            newlines => newlines,
        },
    };
    densest.min(separators + 1)
}

/// How often one byte of a record can appear in its item.
pub(super) fn item_copies(options: &RecordOptions, format: Format) -> usize {
    let names = &options.item_fields;
    let all_overlap = format.properties().entries == Entries::OverlappingRecords;
    let overlap = |a: &str, b: &str| all_overlap || table::same_name(a, b);
    let repeats = names.iter().map(|a| names.iter().filter(|b| overlap(a, b)).count());
    repeats.max().unwrap_or(1)
}
