//! What `filtered` keeps about a tracked item, in 16 bytes.
//!
//! Only `upper` is exact. The slack is rounded up, which keeps `lower` true; the
//! doubt and the credit steer estimates and evictions, and no bound rests on them.

use std::num::Wrapping;

use super::counter::Estimate;
use super::wire::Stored;

/// A slack is exact below 2^18, and above that too high by at most 1 in 131,072.
const MANTISSA_BITS: u32 = 18;
/// Enough for a slack of 2^63.
const MAX_EXPONENT: u32 = 64 - MANTISSA_BITS;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Slot {
    pub upper: u64,
    /// From the top: 6 bits of exponent and 18 of mantissa for the slack, `upper - lower`;
    /// and 8 for the doubt, the 255ths of that slack which the item probably never had.
    packed: u32,
    /// Part of the weight lately deleted. An item that comes and goes is likely to come again.
    pub credit: f32,
}

impl Slot {
    /// `doubt <= slack <= upper`.
    pub fn new(upper: u64, slack: u64, doubt: u64, credit: f32) -> Self {
        let mut exponent = (64 - slack.leading_zeros()).saturating_sub(MANTISSA_BITS);
        exponent += u32::from(slack.div_ceil(1 << exponent) >> MANTISSA_BITS != 0);
        let mantissa = slack.div_ceil(1 << exponent) as u32;
        let share = (doubt as f64 / slack.max(1) as f64 * 255.0 + 0.5) as u8;
        let credit = credit.min(f32::MAX);
        Self {
            upper,
            packed: (exponent << MANTISSA_BITS | mantissa) << 8 | u32::from(share),
            credit,
        }
    }

    /// The true slack is at most `upper` and at most the gate, so those undo some rounding.
    #[inline(always)]
    pub fn slack(self, gate: u64) -> u64 {
        self.rounded_slack().min(self.upper).min(gate)
    }

    #[inline(always)]
    fn rounded_slack(self) -> u64 {
        (u64::from(self.packed >> 8) & ((1 << MANTISSA_BITS) - 1)) << self.exponent()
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
        // In 2^-16ths, with 255 as the whole.
        let share = u32::from(self.packed as u8) * 257 + u32::from(self.packed as u8 >> 7);
        ((u128::from(self.slack(gate)) * u128::from(share) + (1 << 15)) >> 16) as u64
    }

    #[inline(always)]
    pub fn estimate(self, gate: u64) -> Estimate {
        let count = (self.upper - self.doubt(gate)) as i64;
        Estimate { count, lower: self.upper - self.slack(gate), upper: self.upper }
    }

    /// The lowest is purged first.
    #[inline(always)]
    pub fn score(self, gate: u64) -> u64 {
        (self.upper - self.doubt(gate) + 1).saturating_add(self.credit as u64)
    }

    /// Lowers both bounds, stopping at zero. Returns the most that there was to delete.
    #[inline(always)]
    pub fn delete(&mut self, weight: u64, gate: u64) -> u64 {
        let removed = weight.min(self.upper);
        let (upper, credit) = (self.upper - removed, self.credit + credit_for(removed));
        *self = match upper < self.slack(gate) {
            true => Self::new(upper, upper, self.doubt(gate).min(upper), credit),
            false => Self { upper, credit, ..*self },
        };
        removed
    }
}

/// Deleted weight counts half as much as weight that is still there.
#[inline(always)]
pub(super) fn credit_for(deleted: u64) -> f32 {
    deleted as i64 as f32 / 2.0
}

impl Stored for Slot {
    fn numbers(self) -> [u64; 3] {
        [self.upper, self.packed.into(), self.credit.to_bits().into()]
    }

    fn from_numbers([upper, packed, credit]: [u64; 3]) -> Option<Self> {
        let credit = f32::from_bits(credit.try_into().ok()?);
        let slot = Self { upper, packed: packed.try_into().ok()?, credit };
        (slot.exponent() <= MAX_EXPONENT && (0.0..=f32::MAX).contains(&credit)).then_some(slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slack_is_only_ever_rounded_up_and_by_little() {
        let near_powers = (0..=63).flat_map(|bit| [(1u64 << bit) - 1, 1 << bit, (1 << bit) + 1]);
        for slack in near_powers.filter(|slack| *slack < 1 << 63) {
            let slot = Slot::new(u64::MAX, slack, slack, 0.0);
            assert!((slack..=slack + (slack >> 17)).contains(&slot.slack(u64::MAX)), "{slack}");
            assert_eq!(slot.doubt(slack), slack);
            assert!(Slot::from_numbers(slot.numbers()).is_some(), "{slack}");
        }
    }
}
