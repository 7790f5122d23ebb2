//! Finds bytes 16 at a time. Bit `i` of a mask stands for byte `i`.
//!
//! SSE2 is part of every x86-64 processor; other processors use 64-bit words.

pub(crate) use crate::sketch::accelerated;

pub(crate) const BLOCK_BYTES: usize = 16;

#[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
pub(crate) use portable::{equal, string_stops};
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
pub(crate) use sse2::{equal, string_stops};

/// Joins the masks of four blocks into one.
#[inline(always)]
pub(crate) fn wide(
    blocks: &[u8; 4 * BLOCK_BYTES],
    mask: impl Fn(&[u8; BLOCK_BYTES]) -> u32,
) -> u64 {
    let (blocks, _) = blocks.as_chunks();
    let pair =
        |first: usize| u64::from(mask(&blocks[first]) | mask(&blocks[first + 1]) << BLOCK_BYTES);
    pair(0) | pair(2) << (2 * BLOCK_BYTES)
}

/// The first of the `wanted` bytes. It is quicker than `memchr` if that byte is near.
#[inline(always)]
pub(crate) fn find<const N: usize>(bytes: &[u8], wanted: [u8; N]) -> Option<usize> {
    let matches = |block| wanted.iter().fold(0, |mask, &byte| mask | equal(block, byte));
    let Some(last) = bytes.last_chunk() else {
        return bytes.iter().position(|byte| wanted.contains(byte));
    };
    let mut at = 0;
    let mask = loop {
        let Some(block) = bytes[at..].first_chunk() else {
            at = bytes.len() - BLOCK_BYTES;
            break matches(last);
        };
        match matches(block) {
            0 => at += BLOCK_BYTES,
            mask => break mask,
        }
    };
    (mask != 0).then(|| at + mask.trailing_zeros() as usize)
}

/// The value of the first `digits` of these bytes, which must be from 1 to 8 digits.
#[inline(always)]
pub(crate) fn value_of_digits(bytes: [u8; 8], digits: usize) -> u64 {
    const ONES: u64 = u64::MAX / 0xff;
    // Fold neighbouring digits into pairs, the pairs into fours, and those into one.
    let mut value = (u64::from_le_bytes(bytes) ^ (ONES * 0x30)) << (64 - 8 * digits);
    value = (value * 10 + (value >> 8)) & 0x00ff_00ff_00ff_00ff;
    value = (value * 100 + (value >> 16)) & 0x0000_ffff_0000_ffff;
    (value * 10_000 + (value >> 32)) & 0xffff_ffff
}

/// The number of digits that these bytes start with.
#[inline(always)]
pub(crate) fn leading_digits(bytes: [u8; 8]) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    let word = u64::from_le_bytes(bytes) ^ (ONES * 0x30);
    // The XOR maps digits to 0 to 9, the only bytes whose high bit stays clear when 0x76 is added.
    let others = (((word & (ONES * 0x7f)) + ONES * 0x76) | word) & (ONES * 0x80);
    others.trailing_zeros() as usize / 8
}

/// The same for any number of bytes. No branch depends on a number of under eight digits.
#[inline(always)]
pub(crate) fn count_digits(bytes: &[u8]) -> usize {
    let counted = bytes.first_chunk().map_or(0, |&word| leading_digits(word));
    counted + bytes[counted..].iter().take_while(|byte| byte.is_ascii_digit()).count()
}

/// Whether this byte ends the plain run of a JSON string.
pub(crate) fn is_string_stop(byte: u8) -> bool {
    byte == b'"' || byte == b'\\' || byte < 0x20
}

#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
mod sse2 {
    use std::arch::x86_64::{
        _mm_cmpeq_epi8, _mm_loadu_si128, _mm_min_epu8, _mm_movemask_epi8, _mm_or_si128,
        _mm_set1_epi8,
    };

    use super::BLOCK_BYTES;

    #[inline(always)]
    pub(crate) fn equal(block: &[u8; BLOCK_BYTES], byte: u8) -> u32 {
        // SAFETY: SSE2 is enabled, and the unaligned load reads the 16 bytes of `block`.
        unsafe {
            let bytes = _mm_loadu_si128(block.as_ptr().cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte as i8))) as u32
        }
    }

    #[inline(always)]
    pub(crate) fn string_stops(block: &[u8; BLOCK_BYTES]) -> u32 {
        // SAFETY: SSE2 is enabled, and the unaligned load reads the 16 bytes of `block`.
        unsafe {
            let bytes = _mm_loadu_si128(block.as_ptr().cast());
            let quotes = _mm_cmpeq_epi8(bytes, _mm_set1_epi8(b'"' as i8));
            let backslashes = _mm_cmpeq_epi8(bytes, _mm_set1_epi8(b'\\' as i8));
            let controls = _mm_cmpeq_epi8(bytes, _mm_min_epu8(bytes, _mm_set1_epi8(0x1f)));
            _mm_movemask_epi8(_mm_or_si128(_mm_or_si128(quotes, backslashes), controls)) as u32
        }
    }
}

/// The same in two 64-bit words, for other processors.
#[cfg(any(test, not(all(target_arch = "x86_64", target_feature = "sse2"))))]
mod portable {
    use super::BLOCK_BYTES;

    const ONES: u64 = u64::MAX / 0xff;
    const LOW_BITS: u64 = ONES * 0x7f;

    /// A mask of the bytes that are zero.
    #[inline(always)]
    fn zeros(word: u64) -> u32 {
        let high_bits = !(((word & LOW_BITS) + LOW_BITS) | word | LOW_BITS);
        ((high_bits >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u32
    }

    #[inline(always)]
    fn by_words(block: &[u8; BLOCK_BYTES], mask: impl Fn(u64) -> u32) -> u32 {
        let both = u128::from_le_bytes(*block);
        mask(both as u64) | mask((both >> 64) as u64) << 8
    }

    #[inline(always)]
    pub(crate) fn equal(block: &[u8; BLOCK_BYTES], byte: u8) -> u32 {
        by_words(block, |word| zeros(word ^ (ONES * u64::from(byte))))
    }

    #[inline(always)]
    pub(crate) fn string_stops(block: &[u8; BLOCK_BYTES]) -> u32 {
        let controls = by_words(block, |word| zeros(word & (ONES * 0xe0)));
        equal(block, b'"') | equal(block, b'\\') | controls
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_is_found_at_every_place_of_every_length() {
        for length in 0..70 {
            let mut bytes = vec![b'a'; length];
            assert_eq!(find(&bytes, *b"xy"), None);
            for at in (0..length).rev() {
                bytes[at] = b"xy"[at % 2];
                assert_eq!(find(&bytes, *b"xy"), Some(at));
            }
        }
    }

    #[test]
    fn every_implementation_agrees_with_a_byte_loop() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let block: [u8; BLOCK_BYTES] = std::array::from_fn(|_| rng.u8(..));
            let mask = |test: &dyn Fn(u8) -> bool| {
                (0..BLOCK_BYTES).map(|at| u32::from(test(block[at])) << at).sum::<u32>()
            };
            assert_eq!(string_stops(&block), mask(&is_string_stop));
            assert_eq!(portable::string_stops(&block), mask(&is_string_stop));
            assert_eq!(equal(&block, b'\n'), mask(&|byte| byte == b'\n'));
            assert_eq!(portable::equal(&block, b'\n'), mask(&|byte| byte == b'\n'));
        }
    }
}
