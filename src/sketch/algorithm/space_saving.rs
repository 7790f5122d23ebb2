//! SpaceSaving (Metwally, Agrawal and El Abbadi, 2005), Integrated SpaceSaving±
//! (Zhao et al., arXiv 2309.12623) and Unbiased SpaceSaving (Ting, 2018).
//!
//! Layout: a table of counters, whose priority is the paper's insert count, and
//! once it is full a heap of priorities. A hit does not touch the heap; a record
//! that has gone stale is renewed when it reaches the top.
//!
//! Invariant: the gate `g` is the highest priority evicted. No untracked item has
//! more, no interval is wider, and `m g + sum(priority - g) <= I`.
//! Bound: so `g <= I / m`. Deletes never lower a priority, which is all that
//! Integrated adds to SpaceSaving.
//!
//! The unbiased rule gives the least counter to a new item only with probability
//! `w / (least + w)`. Its `lower` is certain, and its `upper` probable.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use super::counter::{Counter, ENTRY_BYTES};
use super::properties::{Bound, CounterRule, Deletes, Properties, Shape};
use super::summarize::{Deletion, Estimate, Summarize};
use crate::proto::SummaryState;
use crate::sketch::error::{Error, ensure};
use crate::sketch::format::StoredFormat;
use crate::sketch::table::stored::{self, Bulk, Sink, StoredSummary};
use crate::sketch::table::{Item, Table, mix};

/// Under the unbiased rule, the chance that an item is turned away for `t` times the least
/// counter's weight is below `e^-t`. An item's `upper` allows for this `t`.
const UNBIASED_MARGIN: u64 = 4;
/// The chance that either summary of an Unbiased Double passes that margin.
const UNBIASED_FAILURE_CHANCE: f64 = 0.05;

/// A priority, at or below the present one, and its position.
type Record = Reverse<(u64, usize)>;

/// What `target_bytes` resolves to rests on this, so it never changes.
const RECORD_BYTES: usize = 16;
const _: () = assert!(size_of::<Record>() <= RECORD_BYTES);

pub(crate) const SPACE_SAVING: Properties = Properties {
    deletes: Deletes::Refused,
    works_in_window: true,
    is_unbiased: false,
    bound: Bound::Counters(CounterRule {
        kept: |capacity| capacity,
        capacity_keeping: |kept| kept,
        gains_from_short_tail: true,
    }),
    cells: None,
    failure_chance: |_| None,
    full_bytes: |shape, item_bytes| {
        Table::<Counter>::full_bytes::<ENTRY_BYTES>(shape.capacity, item_bytes)
            + shape.capacity * RECORD_BYTES
    },
    since: StoredFormat::V1,
};

pub(crate) const INTEGRATED: Properties =
    Properties { deletes: Deletes::StopAtZero, works_in_window: false, ..SPACE_SAVING };

pub(crate) const DOUBLE: Properties = Properties { deletes: Deletes::Apart, ..SPACE_SAVING };

pub(crate) const UNBIASED_DOUBLE: Properties =
    Properties { is_unbiased: true, failure_chance: |_| Some(UNBIASED_FAILURE_CHANCE), ..DOUBLE };

#[derive(Debug, Clone)]
pub(crate) struct SpaceSaving {
    table: Table<Counter>,
    heap: BinaryHeap<Record>,
    capacity: usize,
    /// The highest priority evicted. It is the gate, except under the unbiased rule.
    evicted: u64,
    inserted: u64,
    /// The sum of the counters' `lower`.
    proven: u64,
    /// Present under the unbiased rule.
    random: Option<Rng>,
}

impl Summarize for SpaceSaving {
    fn new(shape: &Shape) -> Self {
        let seed = shape.properties.is_unbiased.then(|| mix(shape.seed, shape.salt));
        Self::with_capacity(shape.capacity, seed)
    }

    #[inline]
    fn insert(&mut self, item: Item<'_>, weight: u64, _: StoredFormat) {
        self.inserted += weight;
        self.proven += weight;
        if let Some(counter) = self.table.get_mut(item) {
            counter.upper += weight;
        } else if self.table.len() < self.capacity {
            self.table.push(item, Counter::admitted(self.charge(), weight));
            self.rebuild_heap();
        } else {
            self.contest_least(item, weight);
        }
    }

    #[inline]
    fn delete(&mut self, item: Item<'_>, weight: u64) -> Option<Deletion> {
        let found = match self.table.get_mut(item) {
            Some(counter) => {
                self.proven -= weight.min(counter.lower());
                counter.delete(weight)
            }
            None => weight.min(self.evicted),
        };
        Some(Deletion { found, proven: self.proven })
    }

    fn merge(&mut self, other: &Self) {
        let (ours, theirs) = (self.charge(), other.charge());
        // A summary that lacks an item may have evicted it, which the paper's plain union forgets.
        let or_charged =
            |held: Option<Counter>, charge| held.unwrap_or(Counter::admitted(charge, 0));
        self.table.unite(&other.table, |_, a, b| or_charged(a, ours).plus(or_charged(b, theirs)));
        self.evicted += other.evicted;
        self.inserted += other.inserted;
        if let (Some(ours), Some(theirs)) = (&self.random, &other.random) {
            // The two often share a seed, so our next numbers may be ones that the source has used.
            let mut random = Rng::with_seed(mix(ours.get_seed(), theirs.get_seed()));
            self.pool_least(&mut random);
            self.random = Some(random);
        } else {
            let surplus = self.table.len().saturating_sub(self.capacity);
            let evicted = &mut self.evicted;
            self.table
                .evict(surplus, Counter::priority, |_, c| *evicted = c.priority().max(*evicted));
        }
        self.recount_proven();
        self.rebuild_heap();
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
        self.table.iter().map(|(item, counter)| (item, self.bounds(counter)))
    }

    fn estimate(&self, item: Item<'_>) -> Estimate {
        self.table.get(item).map_or(Estimate::at_most(self.gate()), |c| self.bounds(c))
    }

    fn gate(&self) -> u64 {
        self.evicted.max(self.margin()).min(self.inserted)
    }

    fn max_error(&self) -> u64 {
        self.evicted.saturating_add(self.margin()).min(self.inserted)
    }

    fn promised_error(&self) -> u64 {
        self.evicted
    }

    fn memory_bytes(&self) -> usize {
        self.table.memory_bytes() + self.heap.capacity() * size_of::<Record>()
    }

    fn growth_bound(&self, items: usize, long_bytes: usize) -> usize {
        let fills = self.heap.is_empty() && items >= self.capacity - self.table.len();
        self.table.growth_bound(items, long_bytes)
            + if fills { self.capacity * RECORD_BYTES } else { 0 }
    }

    fn save(&self) -> SummaryState {
        let random = self.random.as_ref().map_or(0, Rng::get_seed);
        SummaryState { floor: self.evicted, random, ..self.table.save_numbers() }
    }

    fn save_bulk(&self, field: Bulk, sink: &mut impl Sink) {
        match field {
            Bulk::Text => self.table.save_text(sink),
            Bulk::Counters => self.table.save_counters(sink),
            Bulk::Cells => {}
        }
    }

    fn load(
        &mut self,
        stored: &StoredSummary<'_>,
        inserted: u64,
        _deleted: u64,
    ) -> Result<(), Error> {
        let state = &stored.numbers;
        self.table = stored::load_table(stored, self.capacity, self.capacity)?;
        self.evicted = state.floor;
        self.inserted = inserted;
        self.random = self.random.is_some().then(|| Rng::with_seed(state.random));
        stored::check_weight(self.table.values().map(Counter::priority), self.charge(), inserted)?;
        let narrow =
            self.evicted <= inserted && self.table.values().all(|c| c.slack <= self.evicted);
        ensure(narrow, "an interval is wider than its error")?;
        let least = self.charge().max(1);
        let sound = |c: Counter| c.priority() >= least && (self.random.is_none() || c.deleted == 0);
        ensure(self.table.values().all(sound), "a counter is below the floor")?;
        self.recount_proven();
        self.rebuild_heap();
        Ok(())
    }
}

impl SpaceSaving {
    /// With a seed, it follows the unbiased rule.
    pub fn with_capacity(capacity: usize, unbiased_seed: Option<u64>) -> Self {
        Self {
            table: Table::new(capacity),
            heap: BinaryHeap::new(),
            capacity,
            evicted: 0,
            inserted: 0,
            proven: 0,
            random: unbiased_seed.map(Rng::with_seed),
        }
    }

    fn contest_least(&mut self, item: Item<'_>, weight: u64) {
        let Some((least, position)) = self.least() else { return };
        if self.random.as_mut().is_some_and(|random| !draw(random, weight, least + weight)) {
            let counter = self.table.value_mut(position);
            counter.upper += weight;
            counter.slack += weight;
            self.proven -= weight;
            self.evicted = self.evicted.max(least + weight);
        } else {
            self.evicted = self.evicted.max(least);
            self.proven -= self.table.value(position).lower();
            self.table.replace(position, item, Counter::admitted(least, weight));
        }
    }

    /// The least priority and its position, the earliest among equals; `None` until full.
    pub fn least(&mut self) -> Option<(u64, usize)> {
        loop {
            let mut top = self.heap.peek_mut()?;
            let Reverse((recorded, position)) = *top;
            let priority = self.table.value(position).priority();
            if priority == recorded {
                return Some((priority, position));
            }
            *top = Reverse((priority, position));
        }
    }

    fn rebuild_heap(&mut self) {
        if self.table.len() == self.capacity {
            self.heap = self.records();
        }
    }

    fn records(&self) -> BinaryHeap<Record> {
        let mut records = Vec::with_capacity(self.table.len());
        records.extend(self.table.values().zip(0..).map(|(c, at)| Reverse((c.priority(), at))));
        records.into()
    }

    /// The delete of the 2021 SpaceSaving±, which lowers the priority and so breaks the invariant.
    pub fn delete_from_priority(&mut self, item: Item<'_>, weight: u64) {
        let Some(position) = self.table.find(item) else { return };
        self.delete(item, weight);
        let counter = self.table.value_mut(position);
        counter.deleted = 0;
        if !self.heap.is_empty() {
            self.heap.push(Reverse((counter.priority(), position)));
        }
        if self.heap.len() >= 2 * self.capacity {
            self.rebuild_heap();
        }
    }

    /// What an untracked item is charged on entering. The unbiased rule charges nothing.
    fn charge(&self) -> u64 {
        if self.random.is_some() { 0 } else { self.evicted }
    }

    fn margin(&self) -> u64 {
        if self.random.is_some() { self.evicted.saturating_mul(UNBIASED_MARGIN) } else { 0 }
    }

    fn bounds(&self, counter: Counter) -> Estimate {
        let upper = counter.upper.saturating_add(self.margin()).min(self.inserted);
        Estimate { count: counter.upper as i64, lower: counter.lower(), upper }
    }

    fn recount_proven(&mut self) {
        self.proven = self.table.values().map(|counter| counter.lower()).sum();
    }

    /// Pools the two least counters until the rest fit. Each keeps the pool in
    /// proportion to its share of it, so every expected count stays as it was.
    fn pool_least(&mut self, random: &mut Rng) {
        let mut heap = self.records();
        while heap.len() > self.capacity
            && let (Some(Reverse(first)), Some(Reverse(second))) = (heap.pop(), heap.pop())
        {
            let pool = first.0 + second.0;
            let (winner, loser) =
                if draw(random, first.0, pool) { (first, second) } else { (second, first) };
            *self.table.value_mut(loser.1) = Counter::default();
            let counter = self.table.value_mut(winner.1);
            counter.upper += loser.0;
            counter.slack += loser.0;
            self.evicted = self.evicted.max(counter.slack).max(loser.0);
            heap.push(Reverse((pool, winner.1)));
        }
        self.table.evict(self.table.len() - heap.len(), Counter::priority, |_, _| {});
    }
}

/// True with probability `favourable / possible`, to within 2^-64.
fn draw(random: &mut Rng, favourable: u64, possible: u64) -> bool {
    (u128::from(random.u64(..)) * u128::from(possible)) >> 64 < u128::from(favourable)
}
