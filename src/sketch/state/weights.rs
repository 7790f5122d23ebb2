//! The totals of some events' weights.

use std::ops::Range;

use crate::sketch::batch::{Batch, Weights};

/// The weight inserted and the weight deleted, in integers too wide to overflow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct WeightTotals {
    pub inserted: u128,
    pub deleted: u128,
}

impl WeightTotals {
    pub fn of(batch: &Batch, events: Range<usize>) -> Self {
        match batch.weights() {
            Weights::AllInserts => Self { inserted: events.len() as u128, deleted: 0 },
            Weights::AllDeletes => Self { inserted: 0, deleted: events.len() as u128 },
            Weights::Each(weights) => {
                Self::of_small(&weights[events.clone()]).unwrap_or_else(|| {
                    weights[events].iter().copied().fold(Self::default(), Self::with)
                })
            }
        }
    }

    /// Adds up weights in 64 bits, which compiles to vector instructions. Returns `None` if those
    /// might overflow.
    fn of_small(weights: &[i64]) -> Option<Self> {
        let (mut sum, mut sizes, mut bits) = (0_i64, 0_u64, weights.len() as u64);
        for weight in weights {
            sum = sum.wrapping_add(*weight);
            sizes = sizes.wrapping_add(weight.unsigned_abs());
            bits |= weight.unsigned_abs();
        }
        let inserted = sizes.wrapping_add_signed(sum) / 2;
        (bits < 1 << 31)
            .then(|| Self { inserted: inserted.into(), deleted: (sizes - inserted).into() })
    }

    pub fn with(self, weight: i64) -> Self {
        let (inserted, deleted) = (weight.max(0).unsigned_abs(), weight.min(0).unsigned_abs());
        self.plus(Self { inserted: inserted.into(), deleted: deleted.into() })
    }

    pub fn plus(self, other: Self) -> Self {
        Self { inserted: self.inserted + other.inserted, deleted: self.deleted + other.deleted }
    }

    /// The totals without `part`, which they include.
    pub fn minus(self, part: Self) -> Self {
        Self { inserted: self.inserted - part.inserted, deleted: self.deleted - part.deleted }
    }

    pub fn includes(self, part: Self) -> bool {
        part.inserted <= self.inserted && part.deleted <= self.deleted
    }
}
