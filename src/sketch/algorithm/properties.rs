//! What the rest of the program needs to know about an algorithm, without naming it.

use crate::sketch::format::StoredFormat;

/// Each algorithm states these in its own file.
#[derive(Debug)]
pub(crate) struct Properties {
    pub deletes: Deletes,
    /// Whether it can be a pane, where deletes have a summary of their own.
    pub works_in_window: bool,
    /// Whether a count's mean is the true count, in which case it must not be stopped at zero.
    pub is_unbiased: bool,
    pub bound: Bound,
    /// Present if the spec's `cells` applies.
    pub cells: Option<CellRule>,
    /// The chance that one item's interval is wrong; `None` if it cannot be.
    pub failure_chance: fn(&Shape) -> Option<f64>,
    /// The heap of a full summary whose items have this many bytes each. `target_bytes` is
    /// resolved by it, so it uses stated constants only, and its results never change.
    pub full_bytes: fn(&Shape, usize) -> usize,
    /// The first format that can hold it.
    pub since: StoredFormat,
}

/// What a delete does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Deletes {
    Refused,
    /// It lowers the item's count, but not below zero.
    StopAtZero,
    /// The same, but `upper` holds only while every delete matches an earlier insert. A delete
    /// may also admit its item.
    Matched,
    /// It lowers the item's count, which may go below zero.
    Signed,
    /// It is an insert into a second summary, which reads subtract.
    Apart,
}

/// The form of the bound on the error, which decides how `epsilon` sizes a sketch.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Bound {
    /// The weight inserted, divided by the counters that an eviction keeps.
    Counters(CounterRule),
    /// A share of the total, set by the width of a grid, with a confidence set by its depth.
    Grid(GridRule),
    /// A share of the total as it is now, under a hash that spreads the items well.
    Total { capacity_per_inverse_epsilon: f64 },
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct CounterRule {
    /// The counters that an eviction keeps, of this capacity.
    pub kept: fn(usize) -> usize,
    /// The least capacity that keeps this many.
    pub capacity_keeping: fn(u64) -> u64,
    /// Whether the error shrinks when the items after rank `k` weigh little.
    pub gains_from_short_tail: bool,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct GridRule {
    /// A row is off by over `spread * total / width` with probability at most `1 / spread`.
    pub spread: f64,
    /// Whether an estimate is the median of signed cells, rather than the least cell.
    pub takes_median: bool,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct CellRule {
    /// The default number of cells for each item of capacity.
    pub per_item: u64,
    /// The cells that go best with a capacity when memory is the limit.
    pub beside: fn(u64) -> u64,
}

impl Properties {
    pub fn grid(&self) -> Option<GridRule> {
        match self.bound {
            Bound::Grid(rule) => Some(rule),
            Bound::Counters(_) | Bound::Total { .. } => None,
        }
    }
}

/// All that it takes to make a summary. A size that the algorithm does not have is 0.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    pub properties: &'static Properties,
    pub capacity: usize,
    /// Present where deletes have a summary of their own.
    pub delete_capacity: Option<usize>,
    pub cells: usize,
    pub width: usize,
    pub depth: usize,
    pub seed: u64,
    /// Gives each pane, and its summary of deletes, random choices of its own.
    pub salt: u64,
    /// The format whose update rules apply. Only a command of an older format lowers it.
    pub rules: StoredFormat,
}

impl Shape {
    pub fn of_pane(&self, pane: i64) -> Self {
        Self { salt: (pane as u64) << 1, ..*self }
    }

    pub fn of_deletes(&self) -> Option<Self> {
        self.delete_capacity.map(|capacity| Self { capacity, salt: self.salt | 1, ..*self })
    }

    pub fn failure_chance(&self) -> Option<f64> {
        (self.properties.failure_chance)(self)
    }

    pub fn full_bytes(&self, item_bytes: usize) -> usize {
        (self.properties.full_bytes)(self, item_bytes)
    }
}
