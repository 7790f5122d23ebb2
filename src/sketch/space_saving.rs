//! SpaceSaving (Metwally, Agrawal and El Abbadi, 2005), Integrated SpaceSaving±
//! (Zhao et al., arXiv 2309.12623) and Unbiased SpaceSaving (Ting, 2018).
//!
//! Layout: a table of counters, whose priority is the paper's insert count, and
//! once it is full a heap of priorities. A hit does not touch the heap; a record
//! that has gone stale is renewed when it reaches the top.
//!
//! Invariant: `floor` is the highest priority evicted. No untracked item has
//! more, no interval is wider, and `m floor + sum(priority - floor) <= I`.
//! Bound: so `floor <= I / m`. Deletes never lower a priority, which is all that
//! Integrated adds to SpaceSaving.
//!
//! The unbiased rule gives the least counter to a new item only with probability
//! `w / (least + w)`. Its `lower` is certain, and its `upper` probable.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;

use super::counter::{Counter, Estimate};
use super::error::{Error, ensure};
use super::item::{Item, mix};
use super::table::Table;
use super::wire;
use crate::proto::SummaryState;

/// Under the unbiased rule an item is turned away for `t` floors of weight in a row
/// with probability below `e^-t`. Its `upper` is this many floors above its count.
const UNBIASED_MARGIN: u64 = 4;
/// The chance that either side of an Unbiased Double passes that margin.
pub(super) const UNBIASED_FAILURE_CHANCE: f64 = 0.05;

/// A priority, at or below the present one, and its position.
type Record = Reverse<(u64, usize)>;

#[derive(Debug, Clone)]
pub(super) struct SpaceSaving {
    table: Table<Counter>,
    heap: BinaryHeap<Record>,
    capacity: usize,
    floor: u64,
    inserted: u64,
    /// The sum of the counters' `lower`.
    proven: u64,
    /// Present under the unbiased rule.
    random: Option<Rng>,
}

impl SpaceSaving {
    /// With a seed, it follows the unbiased rule.
    pub fn new(capacity: usize, unbiased_seed: Option<u64>) -> Self {
        Self {
            table: Table::new(capacity),
            heap: BinaryHeap::new(),
            capacity,
            floor: 0,
            inserted: 0,
            proven: 0,
            random: unbiased_seed.map(Rng::with_seed),
        }
    }

    #[inline]
    pub fn insert(&mut self, item: Item<'_>, weight: u64) {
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

    fn contest_least(&mut self, item: Item<'_>, weight: u64) {
        let Some((least, position)) = self.least() else { return };
        if self.random.as_mut().is_some_and(|random| !draw(random, weight, least + weight)) {
            let counter = self.table.value_mut(position);
            counter.upper += weight;
            counter.slack += weight;
            self.proven -= weight;
            self.floor = self.floor.max(least + weight);
        } else {
            self.floor = self.floor.max(least);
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

    /// Returns the most that there was to delete.
    #[inline]
    pub fn delete(&mut self, item: Item<'_>, weight: u64) -> u64 {
        match self.table.get_mut(item) {
            Some(counter) => {
                self.proven -= weight.min(counter.lower());
                counter.delete(weight)
            }
            None => weight.min(self.floor),
        }
    }

    /// The delete of the 2021 SpaceSaving±, which lowers the priority and so breaks the invariant.
    pub fn delete_from_priority(&mut self, item: Item<'_>, weight: u64) {
        let Some(position) = self.table.find(item) else { return };
        self.delete(item, weight);
        let counter = self.table.value_mut(position);
        counter.credit = 0;
        if !self.heap.is_empty() {
            self.heap.push(Reverse((counter.priority(), position)));
        }
        if self.heap.len() >= 2 * self.capacity {
            self.rebuild_heap();
        }
    }

    /// What an untracked item is charged on entering. A charge would be a bias.
    fn charge(&self) -> u64 {
        if self.random.is_some() { 0 } else { self.floor }
    }

    fn margin(&self) -> u64 {
        if self.random.is_some() { self.floor.saturating_mul(UNBIASED_MARGIN) } else { 0 }
    }

    pub fn tracked(&self) -> usize {
        self.table.len()
    }

    pub fn rows(&self) -> impl Iterator<Item = (Item<'_>, Estimate)> {
        self.table.iter().map(|(item, counter)| (item, self.bounds(counter)))
    }

    pub fn estimate(&self, item: Item<'_>) -> Estimate {
        self.table.get(item).map_or(Estimate::at_most(self.untracked_upper()), |c| self.bounds(c))
    }

    fn bounds(&self, counter: Counter) -> Estimate {
        let upper = counter.upper.saturating_add(self.margin()).min(self.inserted);
        Estimate { count: counter.upper as i64, lower: counter.lower(), upper }
    }

    pub fn untracked_upper(&self) -> u64 {
        self.floor.max(self.margin()).min(self.inserted)
    }

    pub fn proven(&self) -> u64 {
        self.proven
    }

    fn recount_proven(&mut self) {
        self.proven = self.table.values().map(|counter| counter.lower()).sum();
    }

    pub fn floor(&self) -> u64 {
        self.floor
    }

    pub fn max_error(&self) -> u64 {
        self.floor.saturating_add(self.margin()).min(self.inserted)
    }

    pub fn merge(&mut self, other: &Self) {
        let (ours, theirs) = (self.charge(), other.charge());
        // A side that lacks an item may have evicted it, which the paper's plain union forgets.
        let or_charged =
            |side: Option<Counter>, charge| side.unwrap_or(Counter::admitted(charge, 0));
        self.table.unite(&other.table, |_, a, b| or_charged(a, ours).plus(or_charged(b, theirs)));
        self.floor += other.floor;
        self.inserted += other.inserted;
        if let (Some(ours), Some(theirs)) = (&self.random, &other.random) {
            // Equal seeds are usual, and the source may have drawn our next numbers already.
            let mut random = Rng::with_seed(mix(ours.get_seed(), theirs.get_seed()));
            self.pool_least(&mut random);
            self.random = Some(random);
        } else {
            let surplus = self.table.len().saturating_sub(self.capacity);
            let floor = &mut self.floor;
            self.table.evict(surplus, Counter::priority, |_, c| *floor = c.priority().max(*floor));
        }
        self.recount_proven();
        self.rebuild_heap();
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
            self.floor = self.floor.max(counter.slack).max(loser.0);
            heap.push(Reverse((pool, winner.1)));
        }
        self.table.evict(self.table.len() - heap.len(), Counter::priority, |_, _| {});
    }

    pub fn memory_bytes(&self) -> usize {
        self.table.memory_bytes() + Self::heap_bytes(self.heap.capacity())
    }

    pub fn heap_bytes(capacity: usize) -> usize {
        capacity * size_of::<Record>()
    }

    pub fn growth_bound(&self, items: usize, long_bytes: usize) -> usize {
        let fills = self.heap.is_empty() && items >= self.capacity - self.table.len();
        self.table.growth_bound(items, long_bytes)
            + if fills { Self::heap_bytes(self.capacity) } else { 0 }
    }

    pub fn save(&self) -> SummaryState {
        let random = self.random.as_ref().map_or(0, Rng::get_seed);
        SummaryState { floor: self.floor, random, ..wire::save_table(&self.table) }
    }

    /// Fills an empty summary.
    pub fn load(&mut self, state: &SummaryState, inserted: u64) -> Result<(), Error> {
        self.table = wire::load_table(state, self.capacity, self.capacity)?;
        self.floor = state.floor;
        self.inserted = inserted;
        self.random = self.random.is_some().then(|| Rng::with_seed(state.random));
        wire::check_weight(self.table.values().map(Counter::priority), self.charge(), inserted)?;
        let narrow = self.floor <= inserted && self.table.values().all(|c| c.slack <= self.floor);
        ensure(narrow, "an interval is wider than its error")?;
        let least = self.charge().max(1);
        let sound = |c: Counter| c.priority() >= least && (self.random.is_none() || c.credit == 0);
        ensure(self.table.values().all(sound), "a counter is below the floor")?;
        self.recount_proven();
        self.rebuild_heap();
        Ok(())
    }
}

/// True with probability `favourable / possible`, to within 2^-64.
fn draw(random: &mut Rng, favourable: u64, possible: u64) -> bool {
    (u128::from(random.u64(..)) * u128::from(possible)) >> 64 < u128::from(favourable)
}
