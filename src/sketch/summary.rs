//! One summary, whichever its algorithm.

use super::counter::{Counter, Estimate};
use super::filtered::Filtered;
use super::item::{Item, mix};
use super::linear::{self, Linear};
use super::sizing::Sizes;
use super::slot::Slot;
use super::space_saving::{SpaceSaving, UNBIASED_FAILURE_CHANCE};
use super::table::Table;
use super::tally::Tally;
use super::{Algorithm, Error, Spec};
use crate::proto::SummaryState;

pub(super) type Rows<'r, 'a> = &'r mut dyn Iterator<Item = (Item<'a>, Estimate)>;

/// All that it takes to make a summary.
#[derive(Debug, Clone, Copy)]
pub(super) struct Shape {
    pub algorithm: Algorithm,
    pub capacity: usize,
    /// Present where deletes have a summary of their own.
    pub delete_capacity: Option<usize>,
    pub cells: usize,
    pub width: usize,
    pub depth: usize,
    pub seed: u64,
    /// Sets each pane's and side's random choices apart.
    salt: u64,
}

impl Shape {
    /// The shape of a resolved spec.
    pub fn of(spec: &Spec) -> Self {
        let Spec { capacity, delete_capacity, cells, width, depth, .. } = *spec;
        let capacity = capacity.unwrap_or(1);
        Self::new(spec, Sizes { capacity, delete_capacity, cells, width, depth })
    }

    pub fn new(spec: &Spec, sizes: Sizes) -> Self {
        Self {
            algorithm: spec.algorithm,
            capacity: sizes.capacity as usize,
            delete_capacity: sizes.delete_capacity.map(|capacity| capacity as usize),
            cells: sizes.cells.unwrap_or(0) as usize,
            width: sizes.width.unwrap_or(0) as usize,
            depth: sizes.depth.unwrap_or(0) as usize,
            seed: spec.seed.unwrap_or(0),
            salt: 0,
        }
    }

    pub fn of_pane(&self, pane: i64) -> Self {
        Self { salt: (pane as u64) << 1, ..*self }
    }

    pub fn of_deletes(&self) -> Option<Self> {
        self.delete_capacity.map(|capacity| Self { capacity, salt: self.salt | 1, ..*self })
    }

    /// The chance that an item's interval is wrong; `None` where it cannot be.
    pub fn failure_chance(&self) -> Option<f64> {
        match self.algorithm {
            Algorithm::UnbiasedDouble => Some(UNBIASED_FAILURE_CHANCE),
            linear if linear.is_linear() => Some(linear::failure_chance(linear, self.depth)),
            _ => None,
        }
    }

    /// The heap of a full summary whose items have `item_bytes` each.
    pub fn full_bytes(&self, item_bytes: usize) -> usize {
        let table = |limit| Table::<Counter>::full_bytes(limit, item_bytes);
        match self.algorithm {
            Algorithm::Filtered => {
                Table::<Slot>::full_bytes(self.capacity + 1, item_bytes) + self.cells
            }
            Algorithm::CountMin | Algorithm::CountSketch => {
                table(self.capacity + 1) + self.width * self.depth * size_of::<i64>()
            }
            _ => table(self.capacity) + SpaceSaving::heap_bytes(self.capacity),
        }
    }
}

#[derive(Debug, Clone)]
pub(super) enum Summary {
    Filtered(Filtered),
    SpaceSaving(SpaceSaving),
    Linear(Linear),
}

/// Calls a method that every algorithm has.
macro_rules! each {
    ($summary:expr, $inner:ident => $call:expr) => {
        match $summary {
            Summary::Filtered($inner) => $call,
            Summary::SpaceSaving($inner) => $call,
            Summary::Linear($inner) => $call,
        }
    };
}

impl Summary {
    pub fn new(shape: &Shape) -> Self {
        match shape.algorithm {
            Algorithm::Filtered => {
                Self::Filtered(Filtered::new(shape.capacity, shape.cells, shape.seed))
            }
            Algorithm::CountMin | Algorithm::CountSketch => Self::Linear(Linear::new(shape)),
            algorithm => {
                let unbiased = algorithm == Algorithm::UnbiasedDouble;
                let seed = unbiased.then(|| mix(shape.seed, shape.salt));
                Self::SpaceSaving(SpaceSaving::new(shape.capacity, seed))
            }
        }
    }

    #[inline(always)]
    pub fn insert(&mut self, item: Item<'_>, weight: u64) {
        each!(self, summary => summary.insert(item, weight));
    }

    /// Where counts stop at zero, returns the most that there was to delete, and the
    /// weight that the tracked items are proven to have left.
    #[inline(always)]
    pub fn delete(&mut self, item: Item<'_>, weight: u64) -> Option<(u64, u64)> {
        match self {
            Self::Filtered(summary) => Some((summary.delete(item, weight), summary.proven())),
            Self::SpaceSaving(summary) => Some((summary.delete(item, weight), summary.proven())),
            Self::Linear(summary) => {
                summary.delete(item, weight);
                None
            }
        }
    }

    pub fn tracked(&self) -> usize {
        each!(self, summary => summary.tracked())
    }

    /// Hands `read` every tracked item.
    pub fn with_rows<'a, T>(&'a self, read: impl FnOnce(Rows<'_, 'a>) -> T) -> T {
        each!(self, summary => read(&mut summary.rows()))
    }

    pub fn add_to(&self, tally: &mut Tally) {
        each!(self, summary => tally.add(summary.rows(), self.untracked_upper()));
    }

    pub fn subtract_from(&self, tally: &mut Tally) {
        each!(self, summary => tally.subtract(summary.rows(), self.untracked_upper()));
    }

    pub fn estimate(&self, item: Item<'_>) -> Estimate {
        each!(self, summary => summary.estimate(item))
    }

    /// The most that any untracked item has.
    pub fn untracked_upper(&self) -> u64 {
        match self {
            Self::Filtered(summary) => summary.gate(),
            Self::SpaceSaving(summary) => summary.untracked_upper(),
            Self::Linear(summary) => summary.untracked_upper(),
        }
    }

    /// No interval is wider.
    pub fn max_error(&self) -> u64 {
        match self {
            Self::Filtered(summary) => summary.gate(),
            Self::SpaceSaving(summary) => summary.max_error(),
            Self::Linear(summary) => summary.max_error(),
        }
    }

    /// The error that `epsilon` speaks of, which for a probable bound is not an interval's width.
    pub fn promised_error(&self) -> u64 {
        match self {
            Self::Filtered(summary) => summary.gate(),
            Self::SpaceSaving(summary) => summary.floor(),
            Self::Linear(summary) => summary.margin(),
        }
    }

    /// The caller has checked that the algorithms are the same.
    pub fn merge(&mut self, other: &Self) {
        match (self, other) {
            (Self::Filtered(ours), Self::Filtered(theirs)) => ours.merge(theirs),
            (Self::SpaceSaving(ours), Self::SpaceSaving(theirs)) => ours.merge(theirs),
            (Self::Linear(ours), Self::Linear(theirs)) => ours.merge(theirs),
            _ => unreachable!("summaries of different algorithms"),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        each!(self, summary => summary.memory_bytes())
    }

    pub fn growth_bound(&self, items: usize, long_bytes: usize) -> usize {
        each!(self, summary => summary.growth_bound(items, long_bytes))
    }

    pub fn save(&self) -> SummaryState {
        each!(self, summary => summary.save())
    }

    /// A summary that was given these weights.
    pub fn load(
        state: &SummaryState,
        shape: &Shape,
        inserted: u64,
        deleted: u64,
    ) -> Result<Self, Error> {
        let mut summary = Self::new(shape);
        match &mut summary {
            Self::Filtered(summary) => summary.load(state, inserted, deleted)?,
            Self::SpaceSaving(summary) => summary.load(state, inserted)?,
            Self::Linear(summary) => summary.load(state, inserted, deleted)?,
        }
        Ok(summary)
    }
}
