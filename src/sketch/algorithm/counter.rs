//! SpaceSaving's counter for a tracked item.

use crate::sketch::table::stored::Stored;

/// The size of a table entry with this counter. The sizes that `target_bytes` resolves to depend on
/// it, so it must never change.
pub(crate) const ENTRY_BYTES: usize = 40;

/// The other values are held as differences from `upper`, so that an insert is one addition.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counter {
    pub upper: u64,
    /// `upper - lower`: what the item may have had before it was tracked.
    pub slack: u64,
    /// `priority - upper`: the weight deleted since the item was admitted. It still protects the
    /// item from eviction.
    pub deleted: u64,
}

impl Counter {
    /// The counter of a new item, whose count was at most `ceiling` before this insert.
    pub fn admitted(ceiling: u64, weight: u64) -> Self {
        Self { upper: ceiling + weight, slack: ceiling, deleted: 0 }
    }

    pub fn lower(self) -> u64 {
        self.upper - self.slack
    }

    /// The item of lowest priority is evicted first.
    pub fn priority(self) -> u64 {
        self.upper + self.deleted
    }

    /// Lowers both bounds, stopping at zero. Returns how far `upper` fell.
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
