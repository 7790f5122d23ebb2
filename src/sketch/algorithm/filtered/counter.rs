//! What `filtered` keeps about a tracked item, in 16 bytes.
//!
//! Only `upper` is exact. The slack is rounded up, which keeps `lower` true; the
//! doubt and the churn steer estimates and evictions, and no bound rests on them.

use std::num::Wrapping;

use crate::sketch::algorithm::summarize::Estimate;
use crate::sketch::table::stored::Stored;

/// This is what 32 bits leave beside the exponent and the doubt. A slack is exact below 2^18,
/// and above that too high by at most 1 in 131,072.
const MANTISSA_BITS: u32 = 18;
/// Enough for a slack of 2^63.
const MAX_EXPONENT: u32 = 64 - MANTISSA_BITS;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct PackedCounter {
    pub upper: u64,
    /// The top 24 bits are the slack, `upper - lower`, as 6 bits of exponent and 18 of mantissa.
    /// The low 8 are the doubt: how many 255ths of the slack the item probably never had.
    packed: u32,
    /// Part of the weight lately deleted. It protects from a purge, because an item that comes
    /// and goes is likely to come again.
    pub churn: f32,
}

impl PackedCounter {
    /// `doubt <= slack <= upper`.
    pub fn new(upper: u64, slack: u64, doubt: u64, churn: f32) -> Self {
        let mut exponent = (64 - slack.leading_zeros()).saturating_sub(MANTISSA_BITS);
        exponent += u32::from(slack.div_ceil(1 << exponent) >> MANTISSA_BITS != 0);
        let mantissa = slack.div_ceil(1 << exponent) as u32;
        let share = (doubt as f64 / slack.max(1) as f64 * 255.0 + 0.5) as u8;
        let churn = churn.min(f32::MAX);
        Self {
            upper,
            packed: (exponent << MANTISSA_BITS | mantissa) << 8 | u32::from(share),
            churn,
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

    /// `lower`, but not stopped at zero, so that an insert raises it by just its weight.
    #[inline(always)]
    pub fn proven(self, gate: u64) -> Wrapping<i64> {
        Wrapping(self.upper as i64 - self.rounded_slack().min(gate) as i64)
    }

    fn exponent(self) -> u32 {
        self.packed >> (8 + MANTISSA_BITS)
    }

    #[inline(always)]
    pub fn doubt(self, gate: u64) -> u64 {
        // This scales 0..=255 to 0..=65536, so that a shift can take the place of a division.
        let share = u32::from(self.packed as u8) * 257 + u32::from(self.packed as u8 >> 7);
        ((u128::from(self.slack(gate)) * u128::from(share) + (1 << 15)) >> 16) as u64
    }

    #[inline(always)]
    pub fn estimate(self, gate: u64) -> Estimate {
        let count = (self.upper - self.doubt(gate)) as i64;
        Estimate { count, lower: self.lower(gate), upper: self.upper }
    }

    /// The lowest is purged first. The 1 keeps 0 for items that are known to be at zero.
    #[inline(always)]
    pub fn score(self, gate: u64) -> u64 {
        (self.upper - self.doubt(gate) + 1).saturating_add(self.churn as u64)
    }

    /// Lowers both bounds, stopping at zero. Returns the most that there was to delete.
    #[inline(always)]
    pub fn delete(&mut self, weight: u64, gate: u64) -> u64 {
        let removed = weight.min(self.upper);
        let (upper, churn) = (self.upper - removed, self.churn + churn_of(removed));
        *self = match upper < self.slack(gate) {
            true => Self::new(upper, upper, self.doubt(gate).min(upper), churn),
            false => Self { upper, churn, ..*self },
        };
        removed
    }
}

/// Deleted weight may come back or may not, so it counts half as much as weight that is there.
#[inline(always)]
pub(crate) fn churn_of(deleted: u64) -> f32 {
    deleted as i64 as f32 / 2.0
}

impl Stored for PackedCounter {
    fn numbers(self) -> [u64; 3] {
        [self.upper, self.packed.into(), self.churn.to_bits().into()]
    }

    fn from_numbers([upper, packed, churn]: [u64; 3]) -> Option<Self> {
        let churn = f32::from_bits(churn.try_into().ok()?);
        let counter = Self { upper, packed: packed.try_into().ok()?, churn };
        (counter.exponent() <= MAX_EXPONENT && (0.0..=f32::MAX).contains(&churn)).then_some(counter)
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
            assert_eq!(counter.doubt(slack), slack);
            assert!(PackedCounter::from_numbers(counter.numbers()).is_some(), "{slack}");
        }
    }
}
