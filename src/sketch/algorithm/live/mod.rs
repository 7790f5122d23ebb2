//! `live`: an error that follows what is open now, not what was ever inserted.
//! `docs/algorithms.md` has the proof.
//!
//! Layout: an item's count is `own + rest`. `own` is exact, and is held in the table while the
//! item is tracked. `rest` lies in [`Cells`], which hold nothing but rests, by plain addition, so a
//! delete can take it out again. An untracked item is admitted when its cells pass the bar. When
//! the table overflows, an eighth of it moves its `own` into the cells.
//!
//! Invariant: while every delete matches an insert, each cell is at least the sum of the rests
//! that hash to it, no untracked item is above the gate, and no tracked item's rest is above its
//! `slack`. `own` is never above the count, whatever the deletes are.

mod cells;
mod guess;

use std::hint::select_unpredictable;

use self::cells::{BLOCK_BYTES, CELLS_PER_BLOCK, Cells, Place};
use self::guess::Claim;
use super::properties::{Bound, CellRule, Deletes, Properties, Shape};
use super::summarize::{Deletion, Estimate, Summarize};
use crate::proto::SummaryState;
use crate::sketch::error::{Error, ensure};
use crate::sketch::format::StoredFormat;
use crate::sketch::table::stored::{self, Bulk, Sink, Stored, StoredSummary};
use crate::sketch::table::{Item, Table, kept_by_purge};

// A replay must give the same sketch, so every constant here is part of the stored format.

/// An entry of the table: 16 bytes of item and 16 of counter.
const ENTRY_BYTES: usize = 32;
/// A refresh visits every counter and block, and comes after this many deletes for each of
/// them. That keeps its cost to about a nanosecond an event.
const DELETES_BETWEEN_REFRESHES: usize = 16;
/// More counters admit an item sooner, and more cells hold less noise. On skewed streams the
/// intervals are narrowest when the two take about the same memory.
const CELLS_PER_ITEM: u64 = 40;

pub(crate) const LIVE: Properties = Properties {
    deletes: Deletes::Matched,
    works_in_window: false,
    is_unbiased: false,
    // A purged item has at most 8/7 of `total / capacity`. Its cells add 2/5 of that on average
    // when they are widest, and a few times as much where items collide.
    bound: Bound::Total { capacity_per_inverse_epsilon: 4.0 },
    cells: Some(CellRule {
        per_item: CELLS_PER_ITEM,
        beside: |capacity| CELLS_PER_ITEM * capacity,
    }),
    failure_chance: |_| None,
    full_bytes: |shape, item_bytes| {
        Table::<Counter>::full_bytes::<ENTRY_BYTES>(shape.capacity + 1, item_bytes)
            + shape.cells.div_ceil(CELLS_PER_BLOCK) * BLOCK_BYTES
    },
    since: StoredFormat::V2,
};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Counter {
    own: u64,
    /// The most that the item's rest can be. A rest cannot grow while its item is tracked, so
    /// this keeps the lowest ceiling seen, and the noise of other items wears off.
    slack: u64,
}

impl Counter {
    fn upper(self) -> u64 {
        self.own + self.slack
    }

    fn estimate(self, guessed_rest: u64) -> Estimate {
        let count = (self.own + guessed_rest.min(self.slack)) as i64;
        Estimate { count, lower: self.own, upper: self.upper() }
    }
}

impl Stored for Counter {
    fn numbers(self) -> [u64; 3] {
        [self.upper(), self.slack, 0]
    }

    fn from_numbers([upper, slack, unused]: [u64; 3]) -> Option<Self> {
        Some(Self { own: upper.checked_sub(slack).filter(|_| unused == 0)?, slack })
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Live {
    /// Holds one more than the capacity, so that the newest item competes in the purge.
    table: Table<Counter>,
    cells: Cells,
    /// The sum of all rests.
    rests: u64,
    /// An untracked item whose ceiling passes this is admitted. It is never above the gate.
    bar: u64,
    gate: u64,
    /// No counter's slack is higher.
    widest: u64,
    /// The usual ceiling, at the last refresh.
    level: u64,
    /// Half of `rests` at the last refresh. Draining to this brings the next one forward.
    refresh_at_rests: u64,
    deletes_until_refresh: u32,
    /// Whether a merge has left weight in cells where no delete will find it.
    has_residue: bool,
}

impl Summarize for Live {
    fn new(shape: &Shape) -> Self {
        Self {
            table: Table::new(shape.capacity + 1),
            cells: Cells::new(shape.cells, shape.seed),
            rests: 0,
            bar: 0,
            gate: 0,
            widest: 0,
            level: 0,
            refresh_at_rests: 0,
            deletes_until_refresh: 0,
            has_residue: false,
        }
    }

    /// A processor cannot predict whether an item is tracked. So the usual path takes no branch:
    /// it updates both a counter and the cells, and one of the two updates changes nothing.
    #[inline(always)]
    fn insert(&mut self, item: Item<'_>, weight: u64, _: StoredFormat) {
        let place = self.cells.place(item);
        if !item.is_long()
            && let Some(block) = self.cells.block_mut(place)
            && let Some((counter, tracked)) = self.table.probe(item.words)
        {
            let [a, b] = place.bytes().map(|at| block.cell(at));
            let below_bar = self.bar.saturating_sub(a.value.min(b.value));
            let headroom = below_bar.min(a.headroom).min(b.headroom);
            let to_cells = select_unpredictable(tracked, 0, weight);
            if to_cells <= headroom {
                counter.own += weight - to_cells;
                block.change(a, to_cells as i64);
                block.change(b, to_cells as i64);
                self.rests += to_cells;
                return;
            }
        }
        self.insert_plainly(item, place, weight);
    }

    /// The usual path takes no branch on whether the item is tracked, as in [`Self::insert`].
    #[inline(always)]
    fn delete(&mut self, item: Item<'_>, weight: u64) -> Option<Deletion> {
        let place = self.cells.place(item);
        if !item.is_long()
            && self.deletes_until_refresh > 1
            && let Some(block) = self.cells.block_mut(place)
            && let Some((counter, tracked)) = self.table.probe(item.words)
        {
            let [a, b] = place.bytes().map(|at| block.cell(at));
            let least = a.value.min(b.value);
            let before_refresh = (self.rests - self.refresh_at_rests).saturating_sub(1);
            let in_cells = select_unpredictable(least <= self.bar, least.min(before_refresh), 0);
            if weight <= select_unpredictable(tracked, counter.own.saturating_sub(1), in_cells) {
                let from_cells = select_unpredictable(tracked, 0, weight);
                counter.own -= weight - from_cells;
                block.change(a, -(from_cells as i64));
                block.change(b, -(from_cells as i64));
                self.rests -= from_cells;
                self.deletes_until_refresh -= 1;
                return Some(Deletion { found: weight, proven: 0 });
            }
        }
        // `found` never exceeds the weight held, so `proven` is not needed.
        Some(Deletion { found: self.delete_plainly(item, place, weight), proven: 0 })
    }

    fn merge(&mut self, other: &Self) {
        // A summary that does not track an item may hold a rest of it, and is charged its ceiling.
        let (ours, theirs) = (self.rest_limits(), other.rest_limits());
        let (our_cells, their_cells) = (&self.cells, &other.cells);
        self.table.unite(&other.table, |item, a, b| {
            let (a, b) = (ours.counter(our_cells, item, a), theirs.counter(their_cells, item, b));
            Counter { own: a.own + b.own, slack: a.slack + b.slack }
        });
        self.has_residue |= !self.cells.merge(&other.cells, other.rests) || other.has_residue;
        self.gate = ours.gate + theirs.gate;
        self.rests += other.rests;
        self.purge_if_over();
        self.refresh();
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
        let counters = || self.table.iter().map(|(item, it)| (item, self.known(item, Some(it))));
        let claims = counters().map(|(item, Counter { own, slack })| Claim {
            place: self.cells.place(item),
            own,
            slack,
        });
        let rests = guess::rests(&self.cells, self.level, claims);
        counters().zip(rests).map(|((item, counter), rest)| (item, counter.estimate(rest)))
    }

    fn rows_bytes(&self) -> usize {
        self.table.len() * guess::BYTES_PER_CLAIM
    }

    fn estimate(&self, item: Item<'_>) -> Estimate {
        let tracked = self.table.get(item);
        let above_level = self.cells.least(self.cells.place(item)).saturating_sub(self.level);
        // Above the bar, any event would have admitted the item. So that weight is probably another's.
        let rest = if tracked.is_some() { above_level } else { above_level.min(self.bar) };
        self.known(item, tracked).estimate(rest)
    }

    fn gate(&self) -> u64 {
        self.gate.min(self.rests)
    }

    fn max_error(&self) -> u64 {
        self.gate.max(self.widest).min(self.rests)
    }

    fn has_residue(&self) -> bool {
        self.has_residue
    }

    fn memory_bytes(&self) -> usize {
        self.table.memory_bytes() + self.cells.memory_bytes()
    }

    fn growth_bound(&self, items: usize, long_bytes: usize) -> usize {
        let purges = items > self.capacity() - self.table.len();
        self.table.growth_bound(items, long_bytes)
            + if purges { self.cells.unallocated_bytes() } else { 0 }
    }

    fn save(&self) -> SummaryState {
        SummaryState {
            floor: self.gate,
            level: self.level,
            room: self.table.room() as u64,
            rests: self.rests,
            bar: self.bar,
            widest: self.widest,
            refresh_at_rests: self.refresh_at_rests,
            deletes_until_refresh: self.deletes_until_refresh,
            has_residue: self.has_residue,
            ..self.table.save_numbers()
        }
    }

    fn save_bulk(&self, field: Bulk, sink: &mut impl Sink) {
        match field {
            Bulk::Text => self.table.save_text(sink),
            Bulk::Counters => self.table.save_counters(sink),
            Bulk::Cells => self.cells.save(sink),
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
        self.table.restore_room(state.room)?;
        self.cells.load(stored.cells)?;
        SummaryState {
            floor: self.gate,
            level: self.level,
            rests: self.rests,
            bar: self.bar,
            widest: self.widest,
            refresh_at_rests: self.refresh_at_rests,
            deletes_until_refresh: self.deletes_until_refresh,
            has_residue: self.has_residue,
            ..
        } = *state;
        let held = self.table.values().map(|it| it.own).fold(self.rests, u64::saturating_add);
        ensure(held == inserted - deleted, "its counts do not add up to its total")?;
        ensure(self.cells.is_allocated() == (self.rests > 0), "its cells do not match its rests")?;
        ensure(self.bar <= self.gate && self.gate <= inserted, "its gate is out of range")?;
        ensure(self.refresh_at_rests < self.rests.max(1), "its next refresh is overdue")?;
        let is_possible = |counter: Counter| counter.upper() <= inserted;
        ensure(self.table.values().all(is_possible), "a count is more than the weight inserted")?;
        let is_narrow = |counter: Counter| counter.slack <= self.widest && counter.upper() > 0;
        ensure(
            self.widest <= inserted && self.table.values().all(is_narrow),
            "an interval is wider than its error",
        )
    }
}

/// The limits on any rest that do not depend on its item.
#[derive(Clone, Copy)]
struct RestLimits {
    gate: u64,
    rests: u64,
}

impl RestLimits {
    /// What is known of an item, given its counter if it is tracked.
    #[inline]
    fn counter(self, cells: &Cells, item: Item<'_>, tracked: Option<Counter>) -> Counter {
        let Counter { own, slack } = tracked.unwrap_or(Counter { own: 0, slack: self.gate });
        let slack = slack.min(self.rests);
        Counter {
            own,
            slack: if slack == 0 { 0 } else { slack.min(cells.least(cells.place(item))) },
        }
    }
}

impl Live {
    fn capacity(&self) -> usize {
        self.table.limit() - 1
    }

    fn rest_limits(&self) -> RestLimits {
        RestLimits { gate: self.gate(), rests: self.rests }
    }

    fn known(&self, item: Item<'_>, tracked: Option<Counter>) -> Counter {
        self.rest_limits().counter(&self.cells, item, tracked)
    }

    #[inline(never)]
    fn insert_plainly(&mut self, item: Item<'_>, place: Place, weight: u64) {
        if let Some(counter) = self.table.get_mut(item) {
            counter.own += weight;
            return;
        }
        let least = self.cells.least(place);
        if weight <= self.bar.saturating_sub(least) {
            self.cells.add(place, weight);
            self.rests += weight;
        } else {
            self.admit(item, Counter { own: weight, slack: least.min(self.gate()) });
        }
    }

    /// Returns the weight that was removed.
    #[inline(never)]
    fn delete_plainly(&mut self, item: Item<'_>, place: Place, weight: u64) -> u64 {
        let position = self.table.find(item);
        let (own, slack) = position.map_or((0, self.gate), |at| {
            let counter = self.table.value(at);
            (counter.own, counter.slack)
        });
        let slack = slack.min(self.rests).min(self.cells.least(place));
        let from_own = weight.min(own);
        let from_cells = (weight - from_own).min(slack);
        self.cells.subtract(place, from_cells);
        self.rests -= from_cells;

        // A delete that `own` covers leaves the slack as it is, as the usual path does.
        let left = Counter { own: own - from_own, slack: slack - from_cells };
        match position {
            Some(at) if left.own > 0 => self.table.value_mut(at).own = left.own,
            Some(at) if left.slack > 0 => *self.table.value_mut(at) = left,
            Some(at) => self.table.swap_remove(at),
            // The others have drained, and this item has become heavy without any insert.
            None if left.slack > self.bar => self.admit(item, left),
            None => {}
        }
        self.deletes_until_refresh = self.deletes_until_refresh.saturating_sub(1);
        let is_due = self.deletes_until_refresh == 0 || self.rests <= self.refresh_at_rests;
        if is_due && self.cells.is_allocated() {
            self.refresh();
        }
        from_own + from_cells
    }

    fn admit(&mut self, item: Item<'_>, counter: Counter) {
        self.table.push(item, counter);
        self.widest = self.widest.max(counter.slack);
        self.purge_if_over();
    }

    /// Lowers each slack to what the cells show now, and forgets the items that this puts at zero.
    fn tighten(&mut self) {
        let (limits, cells) = (self.rest_limits(), &self.cells);
        let mut zeros = 0;
        self.table.for_each_mut(|item, counter| {
            *counter = limits.counter(cells, item, Some(*counter));
            zeros += usize::from(counter.upper() == 0);
        });
        if zeros > 0 {
            self.table.evict(zeros, Counter::upper, |_, _| {});
        }
    }

    fn purge_if_over(&mut self) {
        if self.table.len() <= self.capacity() {
            return;
        }
        self.tighten();
        let count = self.table.len().saturating_sub(kept_by_purge(self.capacity()));
        let mut bar = 0;
        self.table.evict(count, Counter::upper, |item, counter| {
            self.cells.add(self.cells.place(item), counter.own);
            self.rests += counter.own;
            bar = counter.upper().max(bar);
        });
        (self.bar, self.gate) = (bar, self.gate.max(bar));
    }

    /// Works out afresh everything that can fall when weight is deleted.
    #[cold]
    fn refresh(&mut self) {
        if self.rests == 0 {
            self.cells.clear();
            self.has_residue = false;
        }
        self.cells.unfold_empty_words();
        self.gate = self.gate().min(self.cells.highest());
        self.level = self.cells.level();
        self.tighten();
        self.widest = self.table.values().map(|counter| counter.slack).fold(0, u64::max);
        // The bar is the least `upper` that a purge would keep, or 0 if the table is smaller than that.
        let mut uppers: Vec<u64> = self.table.values().map(Counter::upper).collect();
        let below_kept = uppers.len().checked_sub(kept_by_purge(self.capacity()));
        self.bar = below_kept.map_or(0, |at| *uppers.select_nth_unstable(at).1).min(self.gate);
        self.refresh_at_rests = self.rests / 2;
        let work = self.capacity() + self.cells.block_count();
        self.deletes_until_refresh = (DELETES_BETWEEN_REFRESHES * work) as u32;
    }
}
