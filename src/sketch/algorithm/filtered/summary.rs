//! The properties, state and update rules of `filtered`.

use std::cmp::Reverse;
use std::hint::select_unpredictable;
use std::num::Wrapping;

use super::ceilings::{Ceilings, MAX_SHIFT, Scale};
use super::counter::{PackedCounter, discounted};
use crate::proto::SummaryState;
use crate::sketch::algorithm::properties::{
    CellRule, CounterRule, Deletes, ErrorBound, Properties, Shape,
};
use crate::sketch::algorithm::summarize::{
    Deletion, Estimate, Events, Summarize, Updated, insert_one_by_one,
};
use crate::sketch::error::{Error, ensure};
use crate::sketch::format::StoredFormat;
use crate::sketch::processor::accelerated;
use crate::sketch::table::stored::{self, Sink, Stored, StoredSummary};
use crate::sketch::table::{Item, Table, kept_by_purge};

/// Setting up a chunk costs more than it saves for fewer items than this.
const MIN_CHUNKED_ITEMS: usize = 32;

// A replay must give the same sketch, so the constants below are part of the stored format. They
// steer estimates, but the error bound depends only on the size of a purge.

/// An entry of the table: 16 bytes of item and 16 of counter.
const ENTRY_BYTES: usize = 32;
/// `weight_scale` is a fixed-point number in which this stands for 1.
const SCALE_ONE: u32 = 256;
/// `weight_scale` averages over about this many admissions, so that one outlier does not change the
/// cells' unit.
const SCALE_MEMORY: u32 = 16;
/// A cell's unit is the typical weight divided by 2 to this power. Rounding a weight up then adds
/// at most about a quarter, and a cell's 255 units still span dozens of typical weights.
const UNIT_BITS_BELOW_WEIGHT: u32 = 2;
/// An item that has always been in the stream may account for all of its ceiling, and a new item
/// only for the part above the noise. Which of the two an admitted item is cannot be known, so half
/// of the noise is subtracted from its estimate.
const NOISE_DIVISOR: u64 = 2;
/// The lowest ceiling comes from the cells' limited range and not from any item, so even less of it
/// is the item's. The noise includes it, so with the half above, this sixth subtracts two thirds of
/// it.
const LOWEST_DIVISOR: u64 = 6;

/// A quarter of the table is protected as heavy. That covers any usual top-k, and leaves most of
/// the table for items that compete on their estimates.
const HEAVY_SHARE_DIVISOR: usize = 4;
/// A heavy threshold that no weight exceeds. A summary keeps it until it first admits an event of
/// weight over 1 after its gate has risen above zero. Until then, its state and its update rules
/// are those of format 1.
const NO_HEAVY_THRESHOLD: u64 = u64::MAX;

pub(crate) const FILTERED: Properties = Properties {
    deletes: Deletes::StopAtZero,
    works_in_window: true,
    is_unbiased: false,
    bound: ErrorBound::Counters(CounterRule {
        kept: kept_by_purge,
        // A purge frees one counter for every seven that it keeps.
        capacity_keeping: |kept| kept + (kept - 1) / 7,
        // A ceiling never falls, so deletes do not shorten the tail that it covers.
        gains_from_short_tail: false,
    }),
    // At 16 cells an item, the cells take half as much memory as the entries.
    cells: Some(CellRule { per_item: 16, for_memory_target: cells_for_memory_target }),
    failure_chance: |_| None,
    full_bytes: |shape, item_bytes| {
        Table::<PackedCounter>::full_bytes::<ENTRY_BYTES>(shape.capacity + 1, item_bytes)
            + shape.cells
    },
    since: StoredFormat::V1,
};

/// Splits a memory target between counters and cells. A list of the top 100 needs about 120
/// counters, since a purge evicts an eighth. Up to that capacity, memory goes mostly to counters.
/// Beyond it, memory goes mostly to cells, until they take a third of it.
fn cells_for_memory_target(capacity: u64) -> u64 {
    const COUNTERS_FOR_TOP_100: u64 = 120;
    const MIN_PER_ITEM: u64 = 8;
    const CATCH_UP_PER_ITEM: u64 = 64;
    const MAX_PER_ITEM: u64 = 20;

    let catch_up = CATCH_UP_PER_ITEM * capacity.saturating_sub(COUNTERS_FOR_TOP_100);
    (MIN_PER_ITEM * capacity + catch_up).min(MAX_PER_ITEM * capacity)
}

#[derive(Debug, Clone)]
pub(crate) struct Filtered {
    /// Its limit is one more than the capacity, so that the newest item competes in the purge.
    pub(super) table: Table<PackedCounter>,
    pub(super) ceilings: Ceilings,
    pub(super) inserted: u64,
    pub(super) deleted: u64,
    /// The sum of [`PackedCounter::unclamped_lower`]. It follows from the table, so it is not
    /// saved.
    pub(super) lower_sum: Wrapping<i64>,
    /// The mean ceiling at the last purge, which is mostly other items' weight.
    noise: u64,
    /// A running mean of log2 of the weights admitted, which sets the cells' unit.
    weight_scale: u32,
    /// The highest `lower` outside the quarter of the table with the highest `lower`.
    ///
    /// When single events are heavy, a ceiling is mostly other items' weight, and estimates made
    /// from it would crowd out counts that are certain. So an event heavier than this is always
    /// admitted. An item whose `lower` is above it is purged only if the invariant demands that. No
    /// other item's estimate exceeds it.
    pub(super) heavy_threshold: u64,
}

impl Summarize for Filtered {
    fn new(shape: &Shape) -> Self {
        let Shape { capacity, cells, seed, .. } = *shape;
        Self {
            table: Table::new(capacity + 1),
            ceilings: Ceilings::new(cells, seed),
            inserted: 0,
            deleted: 0,
            lower_sum: Wrapping(0),
            noise: 0,
            weight_scale: 0,
            heavy_threshold: NO_HEAVY_THRESHOLD,
        }
    }

    /// A processor cannot predict whether an item is tracked, so the fast path does not branch on
    /// that. It updates both a counter and the cells, and one of the two updates changes nothing.
    #[inline(always)]
    fn insert(&mut self, item: Item<'_>, weight: u64, rules: StoredFormat) {
        self.inserted += weight;
        if !item.is_long()
            && (weight == 1 || weight <= self.heavy_threshold)
            && let Some((counter, tracked)) = self.table.probe(item.words)
        {
            let added = select_unpredictable(tracked, weight, 0);
            counter.upper += added;
            self.lower_sum += added as i64;
            let units = self.ceilings.scale().units(weight);
            if self.ceilings.absorb_unless(tracked, item.words, units) {
                return;
            }
        }
        self.insert_slow(item, weight, rules);
    }

    fn insert_each(&mut self, text: &[u8], start: usize, ends: &[u32], rules: StoredFormat) {
        if ends.len() < MIN_CHUNKED_ITEMS {
            insert_one_by_one(self, text, start, ends, rules);
        } else {
            self.insert_chunks(text, start, ends, rules);
        }
    }

    fn update_chunk(&mut self, events: Events<'_>, total: u64, rules: StoredFormat) -> Updated {
        if events.ends.len() < MIN_CHUNKED_ITEMS {
            return Updated::default();
        }
        accelerated(
            #[inline(always)]
            move || match self.has_room_for(events.weights, total) {
                true => self.update_until_purge(events, rules),
                false => Updated::default(),
            },
        )
    }

    #[inline(always)]
    fn delete(&mut self, item: Item<'_>, weight: u64, _: StoredFormat) -> Option<Deletion> {
        self.deleted += weight;
        let gate = self.gate();
        let found = match self.table.get_mut(item) {
            Some(counter) => {
                let before = counter.unclamped_lower(gate);
                let found = counter.delete(weight, gate);
                self.lower_sum += counter.unclamped_lower(gate) - before;
                found
            }
            None => weight.min(self.ceilings.of(item)),
        };
        Some(Deletion { found, lower_sum: self.lower_sum.0.max(0).unsigned_abs() })
    }

    fn merge(&mut self, other: &Self) {
        // A summary that does not track an item may have purged it, so it contributes the item's
        // ceiling.
        let held = |ceilings: &Ceilings, item: Item<'_>, counter: Option<PackedCounter>| {
            let gate = ceilings.scale().gate;
            match counter {
                Some(counter) => (
                    [counter.upper, counter.slack(gate), counter.overcount(gate)],
                    counter.recent_deletes,
                ),
                None => ([ceilings.of(item); 3], 0.0),
            }
        };
        self.table.union_unindexed(&other.table, |item, ours, theirs| {
            let (a, b) = (held(&self.ceilings, item, ours), held(&other.ceilings, item, theirs));
            PackedCounter::new(a.0[0] + b.0[0], a.0[1] + b.0[1], a.0[2] + b.0[2], a.1 + b.1)
        });
        self.ceilings.merge(&other.ceilings);
        self.inserted += other.inserted;
        self.deleted += other.deleted;
        self.noise += other.noise;
        self.weight_scale = self.weight_scale.max(other.weight_scale);
        if self.heavy_threshold.min(other.heavy_threshold) != NO_HEAVY_THRESHOLD {
            self.set_heavy_threshold();
        }
        self.recompute_lower_sum();
        self.purge_if_over();
    }

    /// A merge could not match up cells that differ in number, and would lose the ceilings.
    fn shrink(&mut self, shape: &Shape) {
        self.ceilings.fold(shape.cells);
        let open = std::mem::replace(&mut self.table, Table::new(shape.capacity + 1));
        self.table.union_unindexed(&open, |_, _, counter| counter.unwrap_or_default());
        self.purge_if_over();
    }

    fn table(&self) -> &Table<impl Stored> {
        &self.table
    }

    fn rows(&self) -> impl Iterator<Item = (Item<'_>, Estimate)> {
        self.table.iter().map(|(item, counter)| (item, self.estimate_of(counter)))
    }

    fn estimate(&self, item: Item<'_>) -> Estimate {
        match self.table.get(item) {
            Some(counter) => self.estimate_of(counter),
            None => Estimate::at_most(self.ceilings.of(item)),
        }
    }

    fn gate(&self) -> u64 {
        self.ceilings.scale().gate
    }

    fn max_error(&self) -> u64 {
        self.gate()
    }

    fn memory_bytes(&self) -> usize {
        self.table.memory_bytes() + self.ceilings.cells().len()
    }

    fn growth_bound(&self, items: usize, long_bytes: usize) -> usize {
        let purges = items > self.capacity() - self.table.len();
        self.table.growth_bound(items, long_bytes)
            + if purges { self.ceilings.unallocated_bytes() } else { 0 }
    }

    fn format(&self) -> StoredFormat {
        if self.heavy_threshold == NO_HEAVY_THRESHOLD { StoredFormat::V1 } else { StoredFormat::V2 }
    }

    fn save(&self) -> SummaryState {
        SummaryState {
            floor: self.gate(),
            known_bar: (self.heavy_threshold != NO_HEAVY_THRESHOLD).then_some(self.heavy_threshold),
            shift: self.ceilings.scale().shift,
            weight_scale: self.weight_scale,
            level: self.noise,
            ..self.table.save_numbers()
        }
    }

    fn save_cells(&self, sink: &mut impl Sink) {
        sink.put(self.ceilings.cells());
    }

    fn load(
        &mut self,
        stored: &StoredSummary<'_>,
        inserted: u64,
        deleted: u64,
    ) -> Result<(), Error> {
        let state = &stored.numbers;
        self.table = stored::load_table(stored, self.capacity(), self.capacity() + 1)?;
        stored::check_weight(
            self.table.values().map(|counter| counter.upper),
            state.floor,
            inserted,
        )?;
        ensure(state.level <= state.floor, "its level is above the gate")?;
        (self.inserted, self.deleted, self.noise) = (inserted, deleted, state.level);
        ensure(state.weight_scale < 64 * SCALE_ONE, "its scale of weights is too large")?;
        self.weight_scale = state.weight_scale;
        self.heavy_threshold = state.known_bar.map_or(NO_HEAVY_THRESHOLD, |it| it.max(1));
        self.ceilings.load(stored.cells, Scale { gate: state.floor, shift: state.shift })?;
        self.recompute_lower_sum();
        Ok(())
    }
}

impl Filtered {
    pub(super) fn capacity(&self) -> usize {
        self.table.limit() - 1
    }

    fn set_heavy_threshold(&mut self) {
        let mut lowers: Vec<_> =
            self.table.values().map(|it| Reverse(it.lower(self.gate()))).collect();
        let heavy = (self.capacity() / HEAVY_SHARE_DIVISOR).max(1);
        let threshold =
            if heavy < lowers.len() { lowers.select_nth_unstable(heavy).1.0 } else { 0 };
        self.heavy_threshold = threshold.max(1);
    }

    #[inline(always)]
    fn estimate_of(&self, counter: PackedCounter) -> Estimate {
        let estimate = counter.estimate(self.gate());
        let max_count =
            if estimate.lower > self.heavy_threshold { u64::MAX } else { self.heavy_threshold };
        Estimate { count: estimate.count.unsigned_abs().min(max_count) as i64, ..estimate }
    }

    fn recompute_lower_sum(&mut self) {
        self.lower_sum =
            self.table.values().map(|counter| counter.unclamped_lower(self.gate())).sum();
    }

    #[inline(never)]
    pub(super) fn insert_slow(&mut self, item: Item<'_>, weight: u64, rules: StoredFormat) {
        if let Some(counter) = self.table.get_mut(item) {
            counter.upper += weight;
            self.lower_sum += weight as i64;
        } else if weight > self.heavy_threshold || !self.ceilings.absorb(item, weight) {
            if weight > 1
                && self.heavy_threshold == NO_HEAVY_THRESHOLD
                && self.gate() > 0
                && rules.has_heavy_threshold()
            {
                self.set_heavy_threshold();
            }
            self.admit(item, weight);
        }
    }

    fn admit(&mut self, item: Item<'_>, weight: u64) {
        let remembered = self.weight_scale * (SCALE_MEMORY - 1);
        self.weight_scale = (remembered + weight.ilog2() * SCALE_ONE) / SCALE_MEMORY;
        let ceiling = self.ceilings.of(item);
        let from_others = self.noise / NOISE_DIVISOR + self.ceilings.lowest() / LOWEST_DIVISOR;
        // An event above the heavy threshold is admitted for its weight alone, so its ceiling says
        // nothing about its item.
        let credited =
            if weight > self.heavy_threshold { 0 } else { ceiling.saturating_sub(from_others) };
        // The item's deletes were not recorded, so assume that it lost the same share as the whole
        // stream.
        let lost =
            ((credited as f64 * self.deleted as f64 / self.inserted as f64) as u64).min(credited);
        let counter = PackedCounter::new(
            ceiling + weight,
            ceiling,
            ceiling - credited + lost,
            discounted(lost),
        );
        self.table.push(item, counter);
        self.lower_sum += counter.unclamped_lower(self.gate());
        self.purge_if_over();
    }

    fn purge_if_over(&mut self) {
        if self.table.len() <= self.capacity() {
            return;
        }
        let old_gate = self.gate();
        // Purging an item whose count is known to be zero loses nothing, so all of those are
        // purged.
        let zeros = self.table.values().filter(|counter| counter.upper == 0).count();
        let count = zeros.max(self.table.len() - kept_by_purge(self.capacity()));
        if self.heavy_threshold != NO_HEAVY_THRESHOLD {
            self.set_heavy_threshold();
        }
        let score = |counter: PackedCounter| match counter.upper {
            0 => 0,
            _ if counter.lower(old_gate) > self.heavy_threshold => u64::MAX,
            _ => counter.score(old_gate),
        };
        let mut victims = self.table.mark_lowest(count, score);
        if !self.invariant_allows(&victims) {
            victims = self.table.mark_lowest(count, |counter| counter.upper);
        }
        let gate = self.gate_after(&victims);
        let shift =
            (self.weight_scale / SCALE_ONE).saturating_sub(UNIT_BITS_BELOW_WEIGHT).min(MAX_SHIFT);
        self.ceilings.rescale(Scale { gate, shift });
        self.table.remove(&victims, |item, counter| self.ceilings.raise_to(item, counter.upper));
        self.noise = self.ceilings.noise();
        self.recompute_lower_sum();
        // The gate rises with the stream, so it serves as the clock by which recent deletes decay.
        // The cube halves them whenever the stream grows by a quarter.
        if self.deleted > 0 && gate > old_gate {
            let ratio = (old_gate as f64 / gate as f64) as f32;
            self.table.for_each_mut(|_, counter| counter.recent_deletes *= ratio * ratio * ratio);
        }
    }

    fn gate_after(&self, victims: &[bool]) -> u64 {
        let uppers = self.table.values().zip(victims);
        uppers
            .map(|(counter, &is_victim)| select_unpredictable(is_victim, counter.upper, 0))
            .fold(self.gate(), u64::max)
    }

    fn invariant_allows(&self, victims: &[bool]) -> bool {
        let gate = self.gate_after(victims);
        let above: u64 =
            self.table.values().map(|counter| counter.upper.saturating_sub(gate)).sum();
        gate.saturating_mul(kept_by_purge(self.capacity()) as u64).saturating_add(above)
            <= self.inserted
    }
}
