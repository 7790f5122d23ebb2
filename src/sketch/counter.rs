//! What a summary knows about one item.

use super::wire::Stored;

/// An item's interval, with the best guess at its count.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Estimate {
    pub count: i64,
    pub lower: u64,
    pub upper: u64,
}

impl Estimate {
    /// An item that is not tracked.
    pub fn at_most(upper: u64) -> Self {
        Self { count: 0, lower: 0, upper }
    }
}

/// An item that SpaceSaving tracks. Held as differences, so that an insert is one addition.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Counter {
    pub upper: u64,
    /// `upper - lower`: what the item may have had before it was tracked.
    pub slack: u64,
    /// `priority - upper`: deleted weight that still counts against eviction.
    pub credit: u64,
}

impl Counter {
    /// An item that had at most `ceiling` before this insert.
    pub fn admitted(ceiling: u64, weight: u64) -> Self {
        Self { upper: ceiling + weight, slack: ceiling, credit: 0 }
    }

    pub fn lower(self) -> u64 {
        self.upper - self.slack
    }

    /// The lowest is evicted first.
    pub fn priority(self) -> u64 {
        self.upper + self.credit
    }

    /// Lowers both bounds, stopping at zero. Returns the most that there was to delete.
    #[inline(always)]
    pub fn delete(&mut self, weight: u64) -> u64 {
        let removed = weight.min(self.upper);
        self.upper -= removed;
        self.slack = self.slack.min(self.upper);
        self.credit += removed;
        removed
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            upper: self.upper + other.upper,
            slack: self.slack + other.slack,
            credit: self.credit + other.credit,
        }
    }
}

impl Stored for Counter {
    fn numbers(self) -> [u64; 3] {
        [self.upper, self.slack, self.credit]
    }

    fn from_numbers([upper, slack, credit]: [u64; 3]) -> Option<Self> {
        (slack <= upper && upper.checked_add(credit).is_some()).then_some(Self {
            upper,
            slack,
            credit,
        })
    }
}
