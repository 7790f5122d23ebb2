//! Filtered Space-Saving (Homem and Carvalho, 2010), with the deletes of Integrated
//! SpaceSaving± (Zhao et al., arXiv 2309.12623). `docs/algorithms.md` has the proof.
//!
//! Layout: an unsorted table of [`PackedCounter`]s, and [`Ceilings`] that bound the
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

mod ceilings;
mod counter;
mod runs;

use std::cmp::Reverse;
use std::hint::select_unpredictable;
use std::num::Wrapping;

use self::ceilings::{Ceilings, MAX_SHIFT, Scale};
use self::counter::{PackedCounter, churn_of};
use super::properties::{Bound, CellRule, CounterRule, Deletes, Properties, Shape};
use super::summarize::{Deletion, Estimate, Summarize, insert_in_turn};
use crate::proto::SummaryState;
use crate::sketch::error::{Error, ensure};
use crate::sketch::format::StoredFormat;
use crate::sketch::table::stored::{self, Bulk, Sink, StoredSummary};
use crate::sketch::table::{Item, Table, kept_by_purge};

// A replay must give the same sketch, so every constant here is part of the stored format.
// Only the size of a purge enters a bound. The others steer guesses, and so accuracy.

/// An entry of the table: 16 bytes of item and 16 of counter.
const ENTRY_BYTES: usize = 32;
/// `weight_scale` is a fixed-point number in which this stands for 1.
const SCALE_ONE: u32 = 256;
/// `weight_scale` follows about this many admissions, so one odd weight does not change the unit.
const SCALE_MEMORY: u32 = 16;
/// A cell's unit is 2^this times less than the usual weight. Rounding a weight up then adds at
/// most about a quarter, and a cell's 255 units still span dozens of usual weights.
const UNIT_BITS_BELOW_WEIGHT: u32 = 2;
/// An item that was always there built all of its ceiling, and a new item only what stands above
/// the level. We cannot tell which this one is, so we take off half of the level.
const LEVEL_DIVISOR: u64 = 2;
/// The lowest ceiling is raised by the cells' limited range, not by any item, so less of it is
/// the item's own. With the half above, this sixth takes off two thirds of it.
const LOWEST_DIVISOR: u64 = 6;

/// The best-known quarter of the table covers any usual top-k, and leaves most of the table to
/// compete on guesses.
const KNOWN_SHARE_DIVISOR: usize = 4;
/// No weight is above this. A summary has it until it admits an event of a weight over 1 beside
/// a ceiling, and until then its state and its rules are those of format 1.
const NO_KNOWN_BAR: u64 = u64::MAX;

pub(crate) const FILTERED: Properties = Properties {
    deletes: Deletes::StopAtZero,
    works_in_window: true,
    is_unbiased: false,
    bound: Bound::Counters(CounterRule {
        kept: kept_by_purge,
        // A purge frees one counter for every seven that it keeps.
        capacity_keeping: |kept| kept + (kept - 1) / 7,
        // A ceiling never falls, so deletes do not shorten the tail that it covers.
        gains_from_short_tail: false,
    }),
    // At 16 cells an item, the cells take half as much memory as the entries.
    cells: Some(CellRule { per_item: 16, beside: cells_beside }),
    failure_chance: |_| None,
    full_bytes: |shape, item_bytes| {
        Table::<PackedCounter>::full_bytes::<ENTRY_BYTES>(shape.capacity + 1, item_bytes)
            + shape.cells
    },
    since: StoredFormat::V1,
};

/// A list of the top 100 needs about 120 counters, since a purge frees an eighth. Up to there,
/// memory goes mostly to counters. After that it goes mostly to cells, until they take a third.
fn cells_beside(capacity: u64) -> u64 {
    const COUNTERS_FOR_TOP_100: u64 = 120;
    const FEWEST_PER_ITEM: u64 = 8;
    const CATCH_UP_PER_ITEM: u64 = 64;
    const MOST_PER_ITEM: u64 = 20;

    let catch_up = CATCH_UP_PER_ITEM * capacity.saturating_sub(COUNTERS_FOR_TOP_100);
    (FEWEST_PER_ITEM * capacity + catch_up).min(MOST_PER_ITEM * capacity)
}

#[derive(Debug, Clone)]
pub(crate) struct Filtered {
    /// Holds one more than the capacity, so that the newest item competes in the purge.
    table: Table<PackedCounter>,
    ceilings: Ceilings,
    inserted: u64,
    deleted: u64,
    /// The sum of [`PackedCounter::proven`]. It follows from the table, and is not saved.
    proven: Wrapping<i64>,
    /// The mean ceiling at the last purge.
    level: u64,
    /// A running mean of log2 of the weights admitted, which sets the cells' unit.
    weight_scale: u32,
    /// The highest `lower` outside the best-known quarter of the table. Where single events
    /// weigh much, a ceiling is mostly other items' weight, and guesses from it would crowd out
    /// what is certain. So an event above this is always admitted, an item above it is never
    /// chosen for a purge, and no other item's count is guessed to be above it.
    known_bar: u64,
}

impl Summarize for Filtered {
    fn new(shape: &Shape) -> Self {
        let Shape { capacity, cells, seed, .. } = *shape;
        let (table, ceilings) = (Table::new(capacity + 1), Ceilings::new(cells, seed));
        Self {
            table,
            ceilings,
            inserted: 0,
            deleted: 0,
            proven: Wrapping(0),
            level: 0,
            weight_scale: 0,
            known_bar: NO_KNOWN_BAR,
        }
    }

    /// A processor cannot predict whether an item is tracked. So the usual path takes no branch:
    /// it updates both a counter and the cells, and one of the two updates changes nothing.
    #[inline(always)]
    fn insert(&mut self, item: Item<'_>, weight: u64, rules: StoredFormat) {
        self.inserted += weight;
        if !item.is_long()
            && (weight == 1 || weight <= self.known_bar)
            && let Some((counter, tracked)) = self.table.probe(item.words)
        {
            let added = select_unpredictable(tracked, weight, 0);
            counter.upper += added;
            self.proven += added as i64;
            let units = self.ceilings.scale().units(weight);
            if self.ceilings.absorb_unless(tracked, item.words, units) {
                return;
            }
        }
        self.insert_plainly(item, weight, rules);
    }

    fn insert_each(&mut self, text: &[u8], start: usize, ends: &[u32], rules: StoredFormat) {
        if ends.len() < runs::LEAST_ITEMS {
            insert_in_turn(self, text, start, ends, rules);
        } else {
            self.insert_runs(text, start, ends, rules);
        }
    }

    #[inline(always)]
    fn delete(&mut self, item: Item<'_>, weight: u64) -> Option<Deletion> {
        self.deleted += weight;
        let gate = self.gate();
        let found = match self.table.get_mut(item) {
            Some(counter) => {
                let (before, found) = (counter.proven(gate), counter.delete(weight, gate));
                self.proven += counter.proven(gate) - before;
                found
            }
            None => weight.min(self.ceilings.of(item)),
        };
        Some(Deletion { found, proven: self.proven.0.max(0).unsigned_abs() })
    }

    fn merge(&mut self, other: &Self) {
        // A summary that lacks an item may have purged it, and is charged its ceiling.
        let held = |ceilings: &Ceilings, item: Item<'_>, counter: Option<PackedCounter>| {
            let gate = ceilings.scale().gate;
            match counter {
                Some(counter) => {
                    ([counter.upper, counter.slack(gate), counter.doubt(gate)], counter.churn)
                }
                None => ([ceilings.of(item); 3], 0.0),
            }
        };
        self.table.unite_before_removal(&other.table, |item, ours, theirs| {
            let (a, b) = (held(&self.ceilings, item, ours), held(&other.ceilings, item, theirs));
            PackedCounter::new(a.0[0] + b.0[0], a.0[1] + b.0[1], a.0[2] + b.0[2], a.1 + b.1)
        });
        self.ceilings.merge(&other.ceilings);
        self.inserted += other.inserted;
        self.deleted += other.deleted;
        self.level += other.level;
        self.weight_scale = self.weight_scale.max(other.weight_scale);
        if self.known_bar.min(other.known_bar) != NO_KNOWN_BAR {
            self.set_known_bar();
        }
        self.recount_proven();
        self.purge_if_over();
    }

    fn is_tracked(&self, item: Item<'_>) -> bool {
        self.table.find(item).is_some()
    }

    fn text_bytes(&self) -> usize {
        self.table.held_text_bytes()
    }

    fn tracked(&self) -> usize {
        self.table.len()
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
        if self.known_bar == NO_KNOWN_BAR { StoredFormat::V1 } else { StoredFormat::V2 }
    }

    fn save(&self) -> SummaryState {
        SummaryState {
            floor: self.gate(),
            known_bar: (self.known_bar != NO_KNOWN_BAR).then_some(self.known_bar),
            shift: self.ceilings.scale().shift,
            weight_scale: self.weight_scale,
            level: self.level,
            ..self.table.save_numbers()
        }
    }

    fn save_bulk(&self, field: Bulk, sink: &mut impl Sink) {
        match field {
            Bulk::Text => self.table.save_text(sink),
            Bulk::Counters => self.table.save_counters(sink),
            Bulk::Cells => sink.put(self.ceilings.cells()),
        }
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
        (self.inserted, self.deleted, self.level) = (inserted, deleted, state.level);
        ensure(state.weight_scale < 64 * SCALE_ONE, "its scale of weights is too large")?;
        self.weight_scale = state.weight_scale;
        self.known_bar = state.known_bar.map_or(NO_KNOWN_BAR, |bar| bar.max(1));
        self.ceilings.load(stored.cells, Scale { gate: state.floor, shift: state.shift })?;
        self.recount_proven();
        Ok(())
    }
}

impl Filtered {
    fn capacity(&self) -> usize {
        self.table.limit() - 1
    }

    fn set_known_bar(&mut self) {
        let mut lowers: Vec<_> =
            self.table.values().map(|it| Reverse(it.lower(self.gate()))).collect();
        let known = (self.capacity() / KNOWN_SHARE_DIVISOR).max(1);
        let bar = if known < lowers.len() { lowers.select_nth_unstable(known).1.0 } else { 0 };
        self.known_bar = bar.max(1);
    }

    #[inline(always)]
    fn estimate_of(&self, counter: PackedCounter) -> Estimate {
        let estimate = counter.estimate(self.gate());
        let most = if estimate.lower > self.known_bar { u64::MAX } else { self.known_bar };
        Estimate { count: estimate.count.unsigned_abs().min(most) as i64, ..estimate }
    }

    fn recount_proven(&mut self) {
        self.proven = self.table.values().map(|counter| counter.proven(self.gate())).sum();
    }

    #[inline(never)]
    fn insert_plainly(&mut self, item: Item<'_>, weight: u64, rules: StoredFormat) {
        if let Some(counter) = self.table.get_mut(item) {
            counter.upper += weight;
            self.proven += weight as i64;
        } else if weight > self.known_bar || !self.ceilings.absorb(item, weight) {
            if weight > 1
                && self.known_bar == NO_KNOWN_BAR
                && self.gate() > 0
                && rules > StoredFormat::V1
            {
                self.set_known_bar();
            }
            self.admit(item, weight);
        }
    }

    fn admit(&mut self, item: Item<'_>, weight: u64) {
        let remembered = self.weight_scale * (SCALE_MEMORY - 1);
        self.weight_scale = (remembered + weight.ilog2() * SCALE_ONE) / SCALE_MEMORY;
        let ceiling = self.ceilings.of(item);
        let of_others = self.level / LEVEL_DIVISOR + self.ceilings.lowest() / LOWEST_DIVISOR;
        // Such an event gets in by its own weight, so the ceiling says nothing about its item.
        let own = if weight > self.known_bar { 0 } else { ceiling.saturating_sub(of_others) };
        // The item's deletes went unseen, so we guess that it lost the same share as the stream.
        let lost = ((own as f64 * self.deleted as f64 / self.inserted as f64) as u64).min(own);
        let counter =
            PackedCounter::new(ceiling + weight, ceiling, ceiling - own + lost, churn_of(lost));
        self.table.push(item, counter);
        self.proven += counter.proven(self.gate());
        self.purge_if_over();
    }

    fn purge_if_over(&mut self) {
        if self.table.len() <= self.capacity() {
            return;
        }
        let old_gate = self.gate();
        // Purging an item that is known to be at zero loses nothing, so all of those go.
        let zeros = self.table.values().filter(|counter| counter.upper == 0).count();
        let count = zeros.max(self.table.len() - kept_by_purge(self.capacity()));
        if self.known_bar != NO_KNOWN_BAR {
            self.set_known_bar();
        }
        let score = |counter: PackedCounter| match counter.upper {
            0 => 0,
            _ if counter.lower(old_gate) > self.known_bar => u64::MAX,
            _ => counter.score(old_gate),
        };
        let mut victims = self.table.least(count, score);
        if !self.invariant_allows(&victims) {
            victims = self.table.least(count, |counter| counter.upper);
        }
        let gate = self.gate_after(&victims);
        let shift =
            (self.weight_scale / SCALE_ONE).saturating_sub(UNIT_BITS_BELOW_WEIGHT).min(MAX_SHIFT);
        self.ceilings.rescale(Scale { gate, shift });
        self.table.remove(&victims, |item, counter| self.ceilings.cover(item, counter.upper));
        self.level = self.ceilings.level();
        self.recount_proven();
        // The gate rises with the stream, so it is the clock by which churn fades. The cube
        // halves churn whenever the stream grows by a quarter, so only recent deletes count.
        if self.deleted > 0 && gate > old_gate {
            let ratio = (old_gate as f64 / gate as f64) as f32;
            self.table.for_each_mut(|_, counter| counter.churn *= ratio * ratio * ratio);
        }
    }

    fn gate_after(&self, victims: &[bool]) -> u64 {
        let uppers = self.table.values().zip(victims);
        uppers
            .map(|(counter, &goes)| select_unpredictable(goes, counter.upper, 0))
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
