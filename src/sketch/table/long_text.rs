//! Hashes and compares the text of long items.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use super::words::{HashKeys, LENGTH_SHIFT, LONG, split_words};

static LONG_HASHER: LazyLock<LongHasher> = LazyLock::new(|| {
    let keys = |_| HashKeys::random();
    LongHasher { blocks: std::array::from_fn(keys), fallback: Default::default() }
});

/// An item of up to this length is read as 16-byte blocks from both ends, with no loop and no call.
const BLOCKWISE_BYTES: usize = 128;

/// The hash of long items. Its keys are random, so a client cannot choose items that collide.
pub(super) struct LongHasher {
    blocks: [HashKeys; BLOCKWISE_BYTES / 16],
    fallback: foldhash::fast::RandomState,
}

impl LongHasher {
    pub fn get() -> &'static Self {
        &LONG_HASHER
    }

    #[inline(always)]
    pub fn words(&self, bytes: &[u8]) -> [u64; 2] {
        [self.hash(bytes), LONG | (bytes.len() as u64 & 0xffff) << LENGTH_SHIFT]
    }

    #[inline(always)]
    fn hash(&self, bytes: &[u8]) -> u64 {
        if bytes.len() > BLOCKWISE_BYTES {
            return self.fallback.hash_one(bytes);
        }
        let mut sum = 0_u64;
        for_each_block(
            bytes.len(),
            #[inline(always)]
            |block, start| {
                sum =
                    sum.wrapping_add(self.blocks[block].hash(split_words(block_at(bytes, start))));
            },
        );
        sum
    }
}

/// Calls `visit` with the number and offset of each 16-byte block. Together the blocks cover `len`
/// bytes, which must be from 16 to [`BLOCKWISE_BYTES`].
#[inline(always)]
fn for_each_block(len: usize, mut visit: impl FnMut(usize, usize)) {
    for pair in 0..BLOCKWISE_BYTES / 32 {
        if len < 16 || len <= 32 * pair {
            break;
        }
        visit(2 * pair, 16 * pair);
        visit(2 * pair + 1, len - 16 * (pair + 1));
    }
}

#[inline(always)]
fn block_at(bytes: &[u8], start: usize) -> &[u8; 16] {
    bytes[start..].first_chunk().unwrap_or(&[0; 16])
}

/// `a == b` for the text of long items.
#[inline(always)]
pub(super) fn same_long_text(a: &[u8], b: &[u8]) -> bool {
    if a.len() != b.len() || a.len() > BLOCKWISE_BYTES {
        return a == b;
    }
    let mut difference = 0;
    for_each_block(
        a.len(),
        #[inline(always)]
        |_, start| {
            difference |=
                u128::from_le_bytes(*block_at(a, start)) ^ u128::from_le_bytes(*block_at(b, start));
        },
    );
    difference == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_of_every_length_counts() {
        for len in 16..2 * BLOCKWISE_BYTES {
            let text = vec![b'a'; len];
            assert!(same_long_text(&text, &text) && !same_long_text(&text, &vec![b'a'; len + 1]));
            for at in 0..len {
                let mut other = text.clone();
                other[at] = b'b';
                assert!(!same_long_text(&text, &other), "{len} {at}");
                assert_ne!(LONG_HASHER.words(&text), LONG_HASHER.words(&other), "{len} {at}");
            }
        }
    }
}
