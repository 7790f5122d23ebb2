//! Count-Min (Cormode and Muthukrishnan, 2005) and Count Sketch (Charikar, Chen
//! and Farach-Colton, 2002), with candidates so that they can list items.
//!
//! Layout: `depth` rows of `width` signed cells. An event adds its weight to one
//! cell of each row, with a hashed sign in Count Sketch. The estimate is the
//! least of those cells, or their median.
//!
//! Bound: while no count is negative, a row is off by `total / width` on average,
//! so by over `s total / width` with probability at most `1 / s`. Count-Min takes
//! `s = e` and fails if every row does; Count Sketch `s = 8`, and fails if half do.

use prost::encoding::encode_varint;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::counter::{Counter, Estimate};
use super::error::{Error, ensure};
use super::item::{Item, mix, reduce};
use super::summary::Shape;
use super::table::Table;
use super::{Algorithm, filtered, wire};
use crate::proto::SummaryState;

pub(super) const MAX_DEPTH: usize = 63;

/// The `s` of the bound above.
pub(super) fn spread(algorithm: Algorithm) -> f64 {
    if algorithm == Algorithm::CountMin { std::f64::consts::E } else { 8.0 }
}

/// The chance that one item's estimate is outside the bound.
pub(super) fn failure_chance(algorithm: Algorithm, depth: usize) -> f64 {
    let bad = 1.0 / spread(algorithm);
    let mut exactly = (0..depth).fold(1.0, |chance, _| chance * bad);
    let mut chance = exactly;
    if algorithm == Algorithm::CountSketch {
        for good in 1..=depth / 2 {
            exactly *= (depth + 1 - good) as f64 / good as f64 * (1.0 - bad) / bad;
            chance += exactly;
        }
    }
    chance
}

/// The fewest rows that fail with probability at most `delta`.
pub(super) fn depth_for(algorithm: Algorithm, delta: f64) -> Result<u64, Error> {
    let mut depths = (1..=MAX_DEPTH).step_by(if algorithm == Algorithm::CountMin { 1 } else { 2 });
    let depth = depths.find(|&depth| failure_chance(algorithm, depth) <= delta);
    depth.map(|depth| depth as u64).ok_or_else(|| {
        Error::spec(format!("a delta of {delta:e} needs over {MAX_DEPTH} rows; raise it"))
    })
}

#[derive(Debug, Clone)]
struct Grid {
    algorithm: Algorithm,
    width: usize,
    depth: usize,
    seed: u64,
    /// Empty until the first event. Sums wrap, which only counts below zero can cause.
    cells: Box<[i64]>,
    inserted: u64,
    deleted: u64,
}

impl Grid {
    /// The cell and the sign of an item in each row.
    fn places(&self, item: Item<'_>) -> impl Iterator<Item = (usize, i64)> + use<> {
        let (width, signed) = (self.width, self.algorithm == Algorithm::CountSketch);
        let item_hash = xxh3_64_with_seed(item.bytes, self.seed);
        (0..self.depth).map(move |row| {
            let hash = mix(item_hash, row as u64);
            let sign = if signed && hash & 1 == 1 { -1 } else { 1 };
            (row * width + reduce((hash >> 32) as u32, width), sign)
        })
    }

    fn allocate(&mut self) {
        if self.cells.is_empty() {
            self.cells = vec![0; self.width * self.depth].into();
        }
    }

    fn add(&mut self, item: Item<'_>, weight: i64) {
        self.allocate();
        for (at, sign) in self.places(item) {
            self.cells[at] = self.cells[at].wrapping_add(sign * weight);
        }
    }

    fn total(&self) -> u64 {
        self.inserted.saturating_sub(self.deleted)
    }

    fn margin(&self) -> u64 {
        let margin = spread(self.algorithm) * self.total() as f64 / self.width as f64;
        (margin as u64).min(self.total())
    }

    fn estimate(&self, item: Item<'_>) -> Estimate {
        let mut rows = [0; MAX_DEPTH];
        let rows = &mut rows[..self.depth];
        for (row, (at, sign)) in rows.iter_mut().zip(self.places(item)) {
            *row = self.cells.get(at).map_or(0, |cell| cell.wrapping_mul(sign));
        }
        let (rank, above) = match self.algorithm {
            Algorithm::CountMin => (0, 0),
            _ => (self.depth / 2, self.margin()),
        };
        let count = (*rows.select_nth_unstable(rank).1).clamp(0, self.total() as i64);
        let lower = count.unsigned_abs().saturating_sub(self.margin());
        Estimate { count, lower, upper: (count.unsigned_abs() + above).min(self.total()) }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Linear {
    grid: Grid,
    /// Their counters hold the estimates of the last purge.
    candidates: Table<Counter>,
    capacity: usize,
    /// The highest estimate that the last purge dropped.
    bar: u64,
    /// The highest `upper` ever dropped or turned away.
    floor: u64,
}

impl Linear {
    pub fn new(shape: &Shape) -> Self {
        let Shape { algorithm, width, depth, seed, capacity, .. } = *shape;
        let cells = Box::default();
        let grid = Grid { algorithm, width, depth, seed, cells, inserted: 0, deleted: 0 };
        Self { grid, candidates: Table::new(capacity + 1), capacity, bar: 0, floor: 0 }
    }

    pub fn tracked(&self) -> usize {
        self.candidates.len()
    }

    pub fn rows(&self) -> impl Iterator<Item = (Item<'_>, Estimate)> {
        self.candidates.iter().map(|(item, _)| (item, self.estimate(item)))
    }

    pub fn insert(&mut self, item: Item<'_>, weight: u64) {
        self.grid.inserted += weight;
        self.grid.add(item, weight as i64);
        if self.candidates.find(item).is_some() {
            return;
        }
        let estimate = self.grid.estimate(item);
        // Deletes can leave the bar above every count.
        let bar = self.bar.min(self.grid.total() / self.capacity as u64);
        if estimate.count.unsigned_abs() >= bar {
            self.candidates.push(item, Counter::default());
            self.purge_if_over();
        } else {
            self.floor = self.floor.max(estimate.upper);
        }
    }

    pub fn delete(&mut self, item: Item<'_>, weight: u64) {
        self.grid.deleted += weight;
        self.grid.add(item, -(weight as i64));
    }

    fn purge_if_over(&mut self) {
        if self.candidates.len() <= self.capacity {
            return;
        }
        let grid = &self.grid;
        self.candidates.for_each_mut(|item, counter| {
            *counter = Counter::admitted(0, grid.estimate(item).count.unsigned_abs());
        });
        self.bar = 0;
        let count = self.candidates.len() - filtered::kept(self.capacity);
        self.candidates.evict(count, Counter::priority, |item, counter| {
            self.bar = self.bar.max(counter.upper);
            self.floor = self.floor.max(grid.estimate(item).upper);
        });
    }

    pub fn estimate(&self, item: Item<'_>) -> Estimate {
        self.grid.estimate(item)
    }

    pub fn untracked_upper(&self) -> u64 {
        self.floor.min(self.grid.total())
    }

    /// How far an estimate may be from the count.
    pub fn margin(&self) -> u64 {
        self.grid.margin()
    }

    pub fn max_error(&self) -> u64 {
        let sides = if self.grid.algorithm == Algorithm::CountMin { 1 } else { 2 };
        (sides * self.grid.margin()).min(self.grid.total())
    }

    /// `other` has the same width, depth and seed.
    pub fn merge(&mut self, other: &Self) {
        if !other.grid.cells.is_empty() {
            self.grid.allocate();
        }
        for (ours, theirs) in self.grid.cells.iter_mut().zip(&other.grid.cells) {
            *ours = ours.wrapping_add(*theirs);
        }
        self.grid.inserted += other.grid.inserted;
        self.grid.deleted += other.grid.deleted;
        self.floor += other.floor;
        self.candidates.unite(&other.candidates, |_, _, _| Counter::default());
        self.purge_if_over();
    }

    pub fn memory_bytes(&self) -> usize {
        self.candidates.memory_bytes() + size_of_val(&*self.grid.cells)
    }

    pub fn growth_bound(&self, items: usize, long_bytes: usize) -> usize {
        let cells = self.grid.width * self.grid.depth - self.grid.cells.len();
        self.candidates.growth_bound(items, long_bytes) + cells * size_of::<i64>()
    }

    pub fn save(&self) -> SummaryState {
        let mut cells = Vec::with_capacity(self.grid.cells.len());
        for &cell in &self.grid.cells {
            encode_varint(((cell << 1) ^ (cell >> 63)) as u64, &mut cells);
        }
        let table = wire::save_table(&self.candidates);
        SummaryState { floor: self.floor, level: self.bar, cells, ..table }
    }

    /// Fills an empty summary.
    pub fn load(&mut self, state: &SummaryState, inserted: u64, deleted: u64) -> Result<(), Error> {
        self.candidates = wire::load_table(state, self.capacity, self.capacity + 1)?;
        ensure(state.floor <= inserted, "its floor is above the weight inserted")?;
        (self.floor, self.bar) = (state.floor, state.level);
        (self.grid.inserted, self.grid.deleted) = (inserted, deleted);
        let mut rest = &state.cells[..];
        if inserted > 0 || deleted > 0 {
            ensure(rest.len() >= self.grid.width * self.grid.depth, "it has too few cells")?;
            self.grid.allocate();
        }
        for cell in &mut self.grid.cells {
            *cell = wire::unzigzag(wire::varint(&mut rest)?);
        }
        ensure(rest.is_empty(), "it has too many cells")
    }
}
