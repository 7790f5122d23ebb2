//! An item as two 64-bit words, so that most comparisons and hashes touch no text.
//!
//! A short item, of up to 15 bytes, fits in the words, with its length in the sixteenth byte. For a
//! long item the words hold a keyed hash and the length, so its text must be compared too.

use super::long_text::LongHasher;
use super::words::{HashKeys, is_long, split_words};

pub(crate) const INLINE_BYTES: usize = 15;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Item<'a> {
    pub words: [u64; 2],
    pub bytes: &'a [u8],
}

impl<'a> Item<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        if bytes.len() > INLINE_BYTES {
            return Self { words: LongHasher::get().words(bytes), bytes };
        }
        Self::short(bytes)
    }

    #[inline(always)]
    fn short(bytes: &'a [u8]) -> Self {
        let [low, high] = padded_words(bytes);
        Self { words: [low, high | (bytes.len() as u64) << 56], bytes }
    }

    /// The item at `text[start..end]`. A short item is read in one load if `text` has 16 bytes from
    /// `start` on.
    #[inline(always)]
    pub fn within(text: &'a [u8], start: usize, end: usize) -> Self {
        let bytes = &text[start..end];
        match text[start..].first_chunk() {
            Some(chunk) if bytes.len() <= INLINE_BYTES => {
                Self { words: short_words(chunk, bytes.len()), bytes }
            }
            _ => Self::new(bytes),
        }
    }

    /// The words of the short item of `len` bytes at `start`.
    #[inline(always)]
    pub fn short_within(text: &'a [u8], start: usize, len: usize) -> [u64; 2] {
        match text.get(start..start + 16).and_then(<[u8]>::first_chunk) {
            Some(chunk) => short_words(chunk, len),
            None => Self::short(&text[start..][..len]).words,
        }
    }

    #[inline(always)]
    pub fn is_long(self) -> bool {
        is_long(self.words)
    }

    /// A hash of the item that is the same in every process, given stable keys.
    #[inline]
    pub fn stable_hash(self, keys: HashKeys) -> u64 {
        if self.is_long() { keys.stable_hash_of_long(self.bytes) } else { keys.hash(self.words) }
    }
}

/// Reads up to 15 bytes, padded with zeros, by overlapping loads. Copying them to a buffer would
/// stall the load that follows.
#[inline(always)]
fn padded_words(bytes: &[u8]) -> [u64; 2] {
    let len = bytes.len();
    if let (Some(&first), Some(&last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let rest = u64::from_le_bytes(last).unbounded_shr(8 * (16 - len as u32));
        return [u64::from_le_bytes(first), rest];
    }
    if let (Some(&first), Some(&last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let [first, last] = [first, last].map(|it| u64::from(u32::from_le_bytes(it)));
        return [first | last << (8 * (len - 4)), 0];
    }
    [bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)), 0]
}

/// The words of the item that is the first `len <= 15` bytes of `chunk`.
#[inline(always)]
pub(crate) fn short_words(chunk: &[u8; 16], len: usize) -> [u64; 2] {
    const MASKS: [[u64; 2]; 16] = {
        let mut masks = [[0; 2]; 16];
        let mut len = 0;
        while len < 16 {
            let mask = (1u128 << (8 * len)) - 1;
            masks[len] = [mask as u64, (mask >> 64) as u64];
            len += 1;
        }
        masks
    };
    let (words, mask) = (split_words(chunk), MASKS[len & 15]);
    [words[0] & mask[0], words[1] & mask[1] | (len as u64) << 56]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_has_the_same_words_however_it_is_read() {
        let text: Vec<u8> = (200..240).collect();
        for len in 0..20 {
            assert_eq!(Item::new(&text[..len]).words, Item::within(&text, 0, len).words, "{len}");
        }
    }
}
