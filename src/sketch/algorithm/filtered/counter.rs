//! The counter of `filtered` for a tracked item, packed into 16 bytes.
//!
//! Only `upper` is held exactly. The slack is rounded up, so that `lower` stays a true bound. The
//! overcount and the recent deletes only steer estimates and evictions, and no bound depends on
//! them.

use std::num::Wrapping;

use crate::sketch::algorithm::summarize::Estimate;
use crate::sketch::table::stored::Stored;

/// The bits that remain of 32, beside the exponent and the overcount. A slack is exact below 2^18,
/// and above that it is too high by at most 1 part in 131,072.
const MANTISSA_BITS: u32 = 18;
/// Enough for a slack of 2^63.
const MAX_EXPONENT: u32 = 64 - MANTISSA_BITS;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct PackedCounter {
    pub upper: u64,
    /// The top 24 bits are the slack, `upper - lower`, as 6 bits of exponent and 18 of mantissa.
    /// The low 8 bits are the overcount, in 255ths of the slack.
    packed: u32,
    /// Recently deleted weight, discounted and decaying. It protects the item from a purge, because
    /// an item that comes and goes is likely to come again.
    pub recent_deletes: f32,
}

impl PackedCounter {
    /// Requires `overcount <= slack <= upper`.
    pub fn new(upper: u64, slack: u64, overcount: u64, recent_deletes: f32) -> Self {
        let mut exponent = (64 - slack.leading_zeros()).saturating_sub(MANTISSA_BITS);
        exponent += u32::from(slack.div_ceil(1 << exponent) >> MANTISSA_BITS != 0);
        let mantissa = slack.div_ceil(1 << exponent) as u32;
        let share = (overcount as f64 / slack.max(1) as f64 * 255.0 + 0.5) as u8;
        let recent_deletes = recent_deletes.min(f32::MAX);
        Self {
            upper,
            packed: (exponent << MANTISSA_BITS | mantissa) << 8 | u32::from(share),
            recent_deletes,
        }
    }

    /// The true slack is at most `upper` and at most the gate, so capping it undoes some rounding.
    #[inline(always)]
    pub fn slack(self, gate: u64) -> u64 {
        self.rounded_slack().min(self.upper).min(gate)
    }

    #[inline(always)]
    fn rounded_slack(self) -> u64 {
        (u64::from(self.packed >> 8) & ((1 << MANTISSA_BITS) - 1)) << self.exponent()
    }

    #[inline(always)]
    pub fn lower(self, gate: u64) -> u64 {
        self.upper - self.slack(gate)
    }

    /// Like `lower`, but it may be negative, so that an insert raises it by exactly its weight.
    #[inline(always)]
    pub fn unclamped_lower(self, gate: u64) -> Wrapping<i64> {
        Wrapping(self.upper as i64 - self.rounded_slack().min(gate) as i64)
    }

    fn exponent(self) -> u32 {
        self.packed >> (8 + MANTISSA_BITS)
    }

    /// How far `upper` probably lies above the true count.
    #[inline(always)]
    pub fn overcount(self, gate: u64) -> u64 {
        // This scales 0..=255 to 0..=65536, so that a shift can take the place of a division.
        let share = u32::from(self.packed as u8) * 257 + u32::from(self.packed as u8 >> 7);
        ((u128::from(self.slack(gate)) * u128::from(share) + (1 << 15)) >> 16) as u64
    }

    #[inline(always)]
    pub fn estimate(self, gate: u64) -> Estimate {
        let count = (self.upper - self.overcount(gate)) as i64;
        Estimate { count, lower: self.lower(gate), upper: self.upper }
    }

    /// The item of lowest score is purged first. Adding 1 reserves a score of 0 for items whose
    /// count is known to be zero.
    #[inline(always)]
    pub fn score(self, gate: u64) -> u64 {
        (self.upper - self.overcount(gate) + 1).saturating_add(self.recent_deletes as u64)
    }

    /// Lowers both bounds, stopping at zero. Returns how far `upper` fell.
    #[inline(always)]
    pub fn delete(&mut self, weight: u64, gate: u64) -> u64 {
        let removed = weight.min(self.upper);
        let upper = self.upper - removed;
        let recent_deletes = self.recent_deletes + discounted(removed);
        *self = match upper < self.slack(gate) {
            true => Self::new(upper, upper, self.overcount(gate).min(upper), recent_deletes),
            false => Self { upper, recent_deletes, ..*self },
        };
        removed
    }

    /// Inserts or deletes, usually with no branch on which. Returns the change in
    /// [`Self::unclamped_lower`], and the deleted weight that the counter did not hold.
    #[inline(always)]
    pub fn update(&mut self, weight: i64, gate: u64) -> (Wrapping<i64>, u64) {
        let (before, deleted) = (self.unclamped_lower(gate), weight.min(0).unsigned_abs());
        if before.0.max(0).unsigned_abs() < deleted {
            let removed = self.delete(deleted, gate);
            return (self.unclamped_lower(gate) - before, deleted - removed);
        }
        self.upper = self.upper.wrapping_add_signed(weight);
        self.recent_deletes += discounted(deleted);
        (Wrapping(weight), 0)
    }
}

/// Deleted weight may or may not come back, so it counts half as much as weight that is present.
#[inline(always)]
pub(crate) fn discounted(deleted: u64) -> f32 {
    deleted as i64 as f32 / 2.0
}

impl Stored for PackedCounter {
    fn numbers(self) -> [u64; 3] {
        [self.upper, self.packed.into(), self.recent_deletes.to_bits().into()]
    }

    fn from_numbers([upper, packed, recent_deletes]: [u64; 3]) -> Option<Self> {
        let recent_deletes = f32::from_bits(recent_deletes.try_into().ok()?);
        let counter = Self { upper, packed: packed.try_into().ok()?, recent_deletes };
        (counter.exponent() <= MAX_EXPONENT && (0.0..=f32::MAX).contains(&recent_deletes))
            .then_some(counter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slack_is_only_ever_rounded_up_and_by_little() {
        let near_powers = (0..=63).flat_map(|bit| [(1u64 << bit) - 1, 1 << bit, (1 << bit) + 1]);
        for slack in near_powers.filter(|slack| *slack < 1 << 63) {
            let counter = PackedCounter::new(u64::MAX, slack, slack, 0.0);
            assert!((slack..=slack + (slack >> 17)).contains(&counter.slack(u64::MAX)), "{slack}");
            assert_eq!(counter.overcount(slack), slack);
            assert!(PackedCounter::from_numbers(counter.numbers()).is_some(), "{slack}");
        }
    }
}
