//! Replaces what is not text by a [`BAD_BYTE`], as in any other record, so that it harms only the
//! fields that hold it.

use crate::ingest::values::BAD_BYTE;

const ESCAPE_BYTES: usize = r"\u0000".len();

fn marked_pieces(bytes: &[u8]) -> impl Iterator<Item = &str> {
    let mark = |bad: &[u8]| if bad.is_empty() { "" } else { BAD_BYTE };
    bytes.utf8_chunks().flat_map(move |chunk| [chunk.valid(), mark(chunk.invalid())])
}

/// The size of [`mark_json`]'s result.
pub(super) fn marked_bytes(bytes: &[u8]) -> usize {
    marked_pieces(bytes).map(str::len).sum()
}

pub(super) fn mark_text(bytes: &[u8]) -> String {
    let mut marked = String::with_capacity(marked_bytes(bytes));
    marked.extend(marked_pieces(bytes));
    marked
}

pub(super) fn is_in_json(json: &[u8]) -> bool {
    simdutf8::basic::from_utf8(json).is_err() || find_lone_surrogate(json, 0).is_some()
}

pub(super) fn mark_json(json: &[u8]) -> Vec<u8> {
    let mut marked = mark_text(json).into_bytes();
    let mut from = 0;
    while let Some(at) = find_lone_surrogate(&marked, from) {
        from = at + ESCAPE_BYTES;
        marked[at..from].copy_from_slice(br"\uffff");
    }
    marked
}

/// Finds an escape of half a character, which JavaScript writes for a string that was cut there.
fn find_lone_surrogate(json: &[u8], mut at: usize) -> Option<usize> {
    let unit = |at: usize| {
        let digits = json.get(at..at + ESCAPE_BYTES)?.strip_prefix(br"\u")?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    loop {
        at += memchr::memchr(b'\\', json.get(at..)?)?;
        at += match unit(at) {
            Some(0xd800..0xdc00) if matches!(unit(at + ESCAPE_BYTES), Some(0xdc00..0xe000)) => {
                2 * ESCAPE_BYTES
            }
            Some(0xd800..0xe000) => return Some(at),
            _ => 2,
        };
    }
}
