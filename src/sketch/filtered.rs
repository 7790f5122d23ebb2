//! Integrated SpaceSaving± (Zhao et al., arXiv 2309.12623) behind a filter of ceilings.
//!
//! Layout: an unsorted table of [`Slot`]s, and [`Ceilings`] that bound the
//! untracked items. An insert of an untracked item only raises its ceiling, until
//! that would pass the gate; then it is admitted with the ceiling as its slack.
//! When the table overflows, an eighth of it is purged into the ceilings, and the
//! gate rises to the highest `upper` purged.
//!
//! Invariant: no ceiling and no slack is above the gate, and with `K` items kept
//! by a purge, `K gate + sum(max(upper - gate, 0)) <= I`. A purge takes the items
//! that look coldest if the invariant allows, and else those of lowest `upper`,
//! which it always allows.
//! Bound: no interval is wider than `I / K`, `K >= 7/8 m`, whatever the hash does.

use std::hint::select_unpredictable;
use std::num::Wrapping;

use super::ceilings::{Ceilings, MAX_SHIFT, Scale};
use super::counter::Estimate;
use super::error::{Error, ensure};
use super::item::Item;
use super::slot::{Slot, credit_for};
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

/// The cells that go best with a capacity when memory is the limit: 20 an item,
/// but fewer until there is room to list a hundred items.
pub(super) fn cells_beside(capacity: u64) -> u64 {
    (8 * capacity + 64 * capacity.saturating_sub(120)).min(20 * capacity)
}

#[derive(Debug, Clone)]
pub(super) struct Filtered {
    /// Holds one more than the capacity, so that the newest item competes in the purge.
    table: Table<Slot>,
    ceilings: Ceilings,
    capacity: usize,
    inserted: u64,
    deleted: u64,
    /// The sum of [`Slot::proven`]. It follows from the table, and is not saved.
    proven: Wrapping<i64>,
    /// The mean ceiling at the last purge.
    level: u64,
    /// A running mean of log2 of the weights admitted, which sets the cells' unit.
    weight_scale: u32,
}

impl Filtered {
    pub fn new(capacity: usize, cells: usize, seed: u64) -> Self {
        let (table, ceilings) = (Table::new(capacity + 1), Ceilings::new(cells, seed));
        Self {
            table,
            ceilings,
            capacity,
            inserted: 0,
            deleted: 0,
            proven: Wrapping(0),
            level: 0,
            weight_scale: 0,
        }
    }

    pub fn tracked(&self) -> usize {
        self.table.len()
    }

    pub fn gate(&self) -> u64 {
        self.ceilings.scale().gate
    }

    pub fn proven(&self) -> u64 {
        self.proven.0.max(0).unsigned_abs()
    }

    fn recount_proven(&mut self) {
        self.proven = self.table.values().map(|slot| slot.proven(self.gate())).sum();
    }

    /// Inserts once each the items of `text` from `start` that end at `ends`.
    pub fn insert_each(&mut self, text: &[u8], mut start: usize, ends: &[u32]) {
        for &end in ends {
            self.insert(Item::within(text, start, end as usize), 1);
            start = end as usize;
        }
    }

    /// Whether an item is tracked is a coin toss, which a processor cannot predict.
    /// So the usual path does the work of both outcomes, one of them to no effect.
    #[inline(always)]
    pub fn insert(&mut self, item: Item<'_>, weight: u64) {
        self.inserted += weight;
        if !item.is_long()
            && let Some((slot, tracked)) = self.table.probe(item.words)
        {
            let added = select_unpredictable(tracked, weight, 0);
            slot.upper += added;
            self.proven += added as i64;
            let units = self.ceilings.scale().units(weight);
            if self.ceilings.absorb_unless(tracked, item.words, units) {
                return;
            }
        }
        self.insert_plainly(item, weight);
    }

    #[inline(never)]
    fn insert_plainly(&mut self, item: Item<'_>, weight: u64) {
        if let Some(slot) = self.table.get_mut(item) {
            slot.upper += weight;
            self.proven += weight as i64;
        } else if !self.ceilings.absorb(item, weight) {
            self.admit(item, weight);
        }
    }

    fn admit(&mut self, item: Item<'_>, weight: u64) {
        self.weight_scale = (self.weight_scale * 15 + weight.ilog2() * SCALE_ONE) / 16;
        let ceiling = self.ceilings.of(item);
        // An item that was always about built all of its ceiling, and a new one only what
        // stands above the level: we guess halfway, and lower where the cells'
        // range, not other items, holds the level up. Its deletes went unseen, so we guess
        // that it lost as large a share as the whole stream.
        let own = ceiling.saturating_sub(self.level / 2 + self.ceilings.lowest() / 6);
        let lost = ((own as f64 * self.deleted as f64 / self.inserted as f64) as u64).min(own);
        let slot = Slot::new(ceiling + weight, ceiling, ceiling - own + lost, credit_for(lost));
        self.table.push(item, slot);
        self.proven += slot.proven(self.gate());
        self.purge_if_over();
    }

    /// Returns the most that there was to delete.
    #[inline(always)]
    pub fn delete(&mut self, item: Item<'_>, weight: u64) -> u64 {
        self.deleted += weight;
        let gate = self.gate();
        match self.table.get_mut(item) {
            Some(slot) => {
                let (before, found) = (slot.proven(gate), slot.delete(weight, gate));
                self.proven += slot.proven(gate) - before;
                found
            }
            None => weight.min(self.ceilings.of(item)),
        }
    }

    fn purge_if_over(&mut self) {
        if self.table.len() <= self.capacity {
            return;
        }
        let old_gate = self.gate();
        // An item known to be at zero leaves at no cost, so those go first, and all of them.
        let zeros = self.table.values().filter(|slot| slot.upper == 0).count();
        let count = zeros.max(self.table.len() - kept(self.capacity));
        let score = |slot: Slot| if slot.upper == 0 { 0 } else { slot.score(old_gate) };
        let mut victims = self.table.least(count, score);
        if !self.invariant_allows(&victims) {
            victims = self.table.least(count, |slot| slot.upper);
        }
        let gate = self.gate_after(&victims);
        let shift = (self.weight_scale / SCALE_ONE).saturating_sub(2).min(MAX_SHIFT);
        self.ceilings.rescale(Scale { gate, shift });
        self.table.remove(&victims, |item, slot| self.ceilings.cover(item, slot.upper));
        self.level = self.ceilings.level();
        self.recount_proven();
        // The gate rises with the stream, so it serves as the clock by which credit fades.
        if self.deleted > 0 && gate > old_gate {
            let ratio = (old_gate as f64 / gate as f64) as f32;
            self.table.for_each_mut(|_, slot| slot.credit *= ratio * ratio * ratio);
        }
    }

    fn gate_after(&self, victims: &[bool]) -> u64 {
        let uppers = self.table.values().zip(victims);
        uppers
            .map(|(slot, &goes)| select_unpredictable(goes, slot.upper, 0))
            .fold(self.gate(), u64::max)
    }

    fn invariant_allows(&self, victims: &[bool]) -> bool {
        let gate = self.gate_after(victims);
        let above: u64 = self.table.values().map(|slot| slot.upper.saturating_sub(gate)).sum();
        gate.saturating_mul(kept(self.capacity) as u64).saturating_add(above) <= self.inserted
    }

    pub fn rows(&self) -> impl Iterator<Item = (Item<'_>, Estimate)> {
        self.table.iter().map(|(item, slot)| (item, slot.estimate(self.gate())))
    }

    pub fn estimate(&self, item: Item<'_>) -> Estimate {
        match self.table.get(item) {
            Some(slot) => slot.estimate(self.gate()),
            None => Estimate::at_most(self.ceilings.of(item)),
        }
    }

    pub fn merge(&mut self, other: &Self) {
        // A side that lacks an item may have purged it, and is charged its ceiling.
        let side = |ceilings: &Ceilings, item: Item<'_>, slot: Option<Slot>| {
            let gate = ceilings.scale().gate;
            match slot {
                Some(slot) => ([slot.upper, slot.slack(gate), slot.doubt(gate)], slot.credit),
                None => ([ceilings.of(item); 3], 0.0),
            }
        };
        self.table.unite(&other.table, |item, ours, theirs| {
            let (a, b) = (side(&self.ceilings, item, ours), side(&other.ceilings, item, theirs));
            Slot::new(a.0[0] + b.0[0], a.0[1] + b.0[1], a.0[2] + b.0[2], a.1 + b.1)
        });
        self.ceilings.merge(&other.ceilings);
        self.inserted += other.inserted;
        self.deleted += other.deleted;
        self.level += other.level;
        self.weight_scale = self.weight_scale.max(other.weight_scale);
        self.recount_proven();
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
            level: self.level,
            ..wire::save_table(&self.table)
        }
    }

    /// Fills an empty summary.
    pub fn load(&mut self, state: &SummaryState, inserted: u64, deleted: u64) -> Result<(), Error> {
        self.table = wire::load_table(state, self.capacity, self.capacity + 1)?;
        wire::check_weight(self.table.values().map(|slot| slot.upper), state.floor, inserted)?;
        ensure(state.level <= state.floor, "its level is above the gate")?;
        (self.inserted, self.deleted, self.level) = (inserted, deleted, state.level);
        ensure(state.weight_scale < 64 * SCALE_ONE, "its scale of weights is too large")?;
        self.weight_scale = state.weight_scale;
        self.ceilings.load(&state.cells, Scale { gate: state.floor, shift: state.shift })?;
        self.recount_proven();
        Ok(())
    }
}
