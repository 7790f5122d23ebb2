//! Integrated SpaceSaving± (Zhao et al., arXiv 2309.12623) behind a filter of ceilings.
//!
//! Layout: an unsorted table of counters, and [`Ceilings`] that bound the
//! untracked items. An insert of an untracked item only raises its ceiling, until
//! that would pass the gate; then it is admitted with the ceiling as its slack.
//! When the table overflows, the lowest eighth is purged into the ceilings, and
//! the gate rises to the highest priority purged.
//!
//! Invariant: no ceiling and no slack is above the gate, and with `K` counters
//! kept by a purge, `K gate + sum(max(priority - gate, 0)) <= I`.
//! Bound: no interval is wider than `I / K`, `K >= 7/8 m`, whatever the hash does.

use super::ceilings::{Ceilings, MAX_SHIFT, Scale};
use super::counter::{Counter, Estimate, unite};
use super::error::{Error, ensure};
use super::item::Item;
use super::table::Table;
use super::wire;
use crate::proto::SummaryState;

/// The fixed point of `weight_scale`.
const SCALE_ONE: u32 = 256;

/// The counters that a purge keeps.
pub(super) fn kept(capacity: usize) -> usize {
    capacity - capacity / 8
}

/// The least capacity whose purges keep `kept` counters.
pub(super) fn capacity_keeping(kept: u64) -> u64 {
    kept + (kept - 1) / 7
}

/// The cells that go best with a capacity when memory is the limit.
pub(super) fn cells_beside(capacity: u64) -> u64 {
    capacity * 32
}

#[derive(Debug, Clone)]
pub(super) struct Filtered {
    /// Holds one more than the capacity, so that the newest item competes in the purge.
    table: Table<Counter>,
    ceilings: Ceilings,
    capacity: usize,
    /// A running mean of log2 of the weights admitted, which sets the cells' unit.
    weight_scale: u32,
}

impl Filtered {
    pub fn new(capacity: usize, cells: usize, seed: u64) -> Self {
        let ceilings = Ceilings::new(cells, seed);
        Self { table: Table::new(capacity + 1), ceilings, capacity, weight_scale: 0 }
    }

    pub fn table(&self) -> &Table<Counter> {
        &self.table
    }

    pub fn gate(&self) -> u64 {
        self.ceilings.scale().gate
    }

    #[inline(always)]
    pub fn insert(&mut self, item: Item<'_>, weight: u64) {
        if let Some(counter) = self.table.get_mut(item) {
            counter.upper += weight;
        } else if !self.ceilings.absorb(item, weight) {
            self.admit(item, weight);
        }
    }

    #[inline(never)]
    fn admit(&mut self, item: Item<'_>, weight: u64) {
        self.weight_scale = (self.weight_scale * 15 + weight.ilog2() * SCALE_ONE) / 16;
        self.table.push(item, Counter::admitted(self.ceilings.of(item), weight));
        self.purge_if_over();
    }

    /// Returns the most that there was to delete.
    #[inline(always)]
    pub fn delete(&mut self, item: Item<'_>, weight: u64) -> u64 {
        match self.table.get_mut(item) {
            Some(counter) => counter.delete(weight),
            None => weight.min(self.ceilings.of(item)),
        }
    }

    fn purge_if_over(&mut self) {
        if self.table.len() <= self.capacity {
            return;
        }
        // An item known to be at zero leaves at no cost, so those go first, and all of them.
        let rank = |counter: Counter| if counter.upper == 0 { 0 } else { counter.priority() };
        let zeros = self.table.values().filter(|counter| counter.upper == 0).count();
        let count = zeros.max(self.table.len() - kept(self.capacity));
        let highest = self.table.cut(count, rank).map_or(0, |(highest, _)| highest);
        let shift = (self.weight_scale / SCALE_ONE).saturating_sub(2).min(MAX_SHIFT);
        self.ceilings.rescale(Scale { gate: self.gate().max(highest), shift });
        self.table.evict(count, rank, |item, counter| self.ceilings.cover(item, counter.upper));
    }

    #[inline]
    pub fn estimate(&self, counter: Counter) -> Estimate {
        Estimate { count: counter.lower() as i64, lower: counter.lower(), upper: counter.upper }
    }

    pub fn ceiling(&self, item: Item<'_>) -> u64 {
        self.ceilings.of(item)
    }

    pub fn merge(&mut self, other: &Self) {
        let (ours, theirs) = (&self.ceilings, &other.ceilings);
        unite(&mut self.table, |item| ours.of(item), &other.table, |item| theirs.of(item));
        self.ceilings.merge(&other.ceilings);
        self.weight_scale = self.weight_scale.max(other.weight_scale);
        self.purge_if_over();
    }

    pub fn memory_bytes(&self) -> usize {
        self.table.memory_bytes() + self.ceilings.cells().len()
    }

    pub fn growth_bound(&self, items: usize, long_bytes: usize) -> usize {
        let purges = items > self.capacity - self.table.len();
        self.table.growth_bound(items, long_bytes)
            + if purges { self.ceilings.unallocated_bytes() } else { 0 }
    }

    pub fn save(&self) -> SummaryState {
        SummaryState {
            floor: self.gate(),
            cells: self.ceilings.cells().to_vec(),
            shift: self.ceilings.scale().shift,
            weight_scale: self.weight_scale,
            ..wire::save_table(&self.table)
        }
    }

    /// Fills an empty summary.
    pub fn load(&mut self, state: &SummaryState, inserted: u64) -> Result<(), Error> {
        self.table = wire::load_table(state, self.capacity, self.capacity + 1)?;
        wire::check_counters(&self.table, state.floor, state.floor, inserted)?;
        ensure(state.weight_scale < 64 * SCALE_ONE, "its scale of weights is too large")?;
        self.weight_scale = state.weight_scale;
        self.ceilings.load(&state.cells, Scale { gate: state.floor, shift: state.shift })
    }
}
