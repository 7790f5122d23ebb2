//! Processor-specific instructions, each with a portable fallback.

/// Runs `work`, using a copy compiled for AVX2 and BMI if the processor has them. Only code that is
/// inlined into `work` benefits.
#[inline(always)]
pub(crate) fn accelerated<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
    {
        #[target_feature(enable = "avx2,bmi1,bmi2")]
        fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: the processor has all three features.
        return unsafe { with_avx2(work) };
    }
    work()
}

/// Asks for the start of `bytes` to be brought into the cache, without waiting for it.
#[inline(always)]
pub(crate) fn prefetch(bytes: &[u8]) {
    const LINE_BYTES: usize = 64;
    const MAX_LINES: usize = 64;
    for _line in bytes.chunks(LINE_BYTES).take(MAX_LINES) {
        #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
        // SAFETY: SSE is enabled, and a prefetch changes nothing that a program can see.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(
                _line.as_ptr().cast(),
            );
        }
    }
}

/// A mask of the bytes of `word` that equal `byte`: bit `i` stands for byte `i`.
#[inline(always)]
pub(crate) fn equal_bytes(word: u64, byte: u8) -> u32 {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    // SAFETY: SSE2 is enabled, and no memory is touched.
    unsafe {
        use std::arch::x86_64::{
            _mm_cmpeq_epi8, _mm_cvtsi64_si128, _mm_movemask_epi8, _mm_set1_epi8,
        };
        let equal = _mm_cmpeq_epi8(_mm_cvtsi64_si128(word as i64), _mm_set1_epi8(byte as i8));
        _mm_movemask_epi8(equal) as u32 & 0xff
    }
    #[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
    portable_equal_bytes(word, byte)
}

#[cfg(any(test, not(all(target_arch = "x86_64", target_feature = "sse2"))))]
#[inline(always)]
fn portable_equal_bytes(word: u64, byte: u8) -> u32 {
    const ONES: u64 = u64::MAX / 0xff;
    const LOW_BITS: u64 = ONES * 0x7f;
    let difference = word ^ (ONES * u64::from(byte));
    let high_bits = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
    gather_flags(high_bits >> 7)
}

/// Turns eight bytes that are each 0 or 1 into a mask, in which bit `i` stands for byte `i`.
#[inline(always)]
pub(crate) fn gather_flags(flags: u64) -> u32 {
    // The product has the lowest bit of every byte in its top byte.
    (flags.wrapping_mul(0x0102_0408_1020_4080) >> 56) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_to_compare_bytes_agree_with_a_loop() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut pick = || [0, 1, 2, 0x7f, 0x80, 0xff][rng.usize(..6)];
        for _ in 0..10_000 {
            let (bytes, byte): ([u8; 8], u8) = (std::array::from_fn(|_| pick()), pick());
            let mask: u32 = (0..8).map(|at| u32::from(bytes[at] == byte) << at).sum();
            assert_eq!(equal_bytes(u64::from_le_bytes(bytes), byte), mask);
            assert_eq!(portable_equal_bytes(u64::from_le_bytes(bytes), byte), mask);
        }
    }
}
