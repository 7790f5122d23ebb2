//! What SpaceSaving keeps about a tracked item.

use crate::sketch::table::stored::Stored;

/// An entry of a table of these. What `target_bytes` resolves to rests on it, so it never changes.
pub(crate) const ENTRY_BYTES: usize = 40;

/// The bounds are held as differences from `upper`, so that an insert is one addition.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counter {
    pub upper: u64,
    /// `upper - lower`: what the item may have had before it was tracked.
    pub slack: u64,
    /// `priority - upper`: the weight deleted since admission, which still protects from eviction.
    pub deleted: u64,
}

impl Counter {
    /// An item that had at most `ceiling` before this insert.
    pub fn admitted(ceiling: u64, weight: u64) -> Self {
        Self { upper: ceiling + weight, slack: ceiling, deleted: 0 }
    }

    pub fn lower(self) -> u64 {
        self.upper - self.slack
    }

    /// The lowest is evicted first.
    pub fn priority(self) -> u64 {
        self.upper + self.deleted
    }

    /// Lowers both bounds, stopping at zero. Returns the most that there was to delete.
    #[inline(always)]
    pub fn delete(&mut self, weight: u64) -> u64 {
        let removed = weight.min(self.upper);
        self.upper -= removed;
        self.slack = self.slack.min(self.upper);
        self.deleted += removed;
        removed
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            upper: self.upper + other.upper,
            slack: self.slack + other.slack,
            deleted: self.deleted + other.deleted,
        }
    }
}

impl Stored for Counter {
    fn numbers(self) -> [u64; 3] {
        [self.upper, self.slack, self.deleted]
    }

    fn from_numbers([upper, slack, deleted]: [u64; 3]) -> Option<Self> {
        (slack <= upper && upper.checked_add(deleted).is_some()).then_some(Self {
            upper,
            slack,
            deleted,
        })
    }
}
