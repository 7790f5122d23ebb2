//! The two 64-bit words that stand for an item, and the hash functions over them.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The top byte of a long item's second word. The item's length is in the 16 bits below it.
pub(super) const LONG: u64 = 0xff << 56;
pub(crate) const LENGTH_SHIFT: u32 = 40;

/// Random keys keep a client from choosing items that collide. No answer depends on them.
static TABLE_KEYS: LazyLock<HashKeys> = LazyLock::new(HashKeys::random);

/// The keys of a hash function over an item's two words.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct HashKeys([u64; 2]);

impl HashKeys {
    /// The keys of this process's hash tables.
    pub fn of_tables() -> &'static Self {
        &TABLE_KEYS
    }

    pub fn random() -> Self {
        let random = RandomState::new();
        Self([random.hash_one(0), random.hash_one(1)])
    }

    /// Keys that are the same in every process and release.
    pub fn stable(seed: u64) -> Self {
        Self([mix(seed, 0), mix(seed, 1)])
    }

    /// Multiplies the keyed words, and XORs the two halves of the 128-bit product.
    #[inline(always)]
    pub fn hash(self, words: [u64; 2]) -> u64 {
        let product = u128::from(words[0] ^ self.0[0]) * u128::from(words[1] ^ self.0[1]);
        product as u64 ^ (product >> 64) as u64
    }

    #[inline(always)]
    pub fn stable_hash_of_long(self, bytes: &[u8]) -> u64 {
        xxh3_64_with_seed(bytes, self.0[0])
    }
}

/// A hash of two numbers that is the same in every process and release.
pub(crate) fn mix(seed: u64, value: u64) -> u64 {
    xxh3_64_with_seed(&value.to_le_bytes(), seed)
}

/// Maps a 32-bit hash evenly onto `0..len`, with a multiplication in place of a modulo.
#[inline(always)]
pub(crate) fn reduce(hash: u32, len: usize) -> usize {
    ((u64::from(hash) * len as u64) >> 32) as usize
}

#[inline(always)]
pub(crate) fn is_long(words: [u64; 2]) -> bool {
    words[1] >= LONG
}

#[inline(always)]
pub(crate) fn split_words(bytes: &[u8; 16]) -> [u64; 2] {
    let whole = u128::from_le_bytes(*bytes);
    [whole as u64, (whole >> 64) as u64]
}
