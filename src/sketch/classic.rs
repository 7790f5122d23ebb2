//! The rest of the SpaceSaving± family, for study and comparison. They give an
//! estimate and no interval, and the server does not offer them.

use super::algorithm::{SpaceSaving, Summarize};
use super::batch::{BatchError, MAX_ITEM_BYTES, MAX_TOTAL};
use super::error::Error;
use super::format::StoredFormat;
use super::spec::Spec;
use super::table::{Item, mix};

/// A table of counters, with the input checks that a `Sketch` would make.
#[derive(Debug, Clone)]
struct CheckedCounters {
    counters: SpaceSaving,
    inserted: u64,
}

impl CheckedCounters {
    fn new(capacity: usize, spare: usize, unbiased_seed: Option<u64>) -> Result<Self, Error> {
        Spec::default().with_capacity(capacity as u64).resolve()?;
        Ok(Self {
            counters: SpaceSaving::with_capacity(capacity + spare, unbiased_seed),
            inserted: 0,
        })
    }

    fn insert(&mut self, item: &str, weight: u64) -> Result<(), Error> {
        if item.len() > MAX_ITEM_BYTES {
            return Err(BatchError::ItemTooLong(0).into());
        }
        if weight > MAX_TOTAL - self.inserted {
            return Err(Error::overflow());
        }
        if weight > 0 {
            self.inserted += weight;
            self.counters.insert(Item::new(item.as_bytes()), weight, StoredFormat::NEWEST);
        }
        Ok(())
    }

    fn count(&self, item: &str) -> u64 {
        self.counters.estimate(Item::new(item.as_bytes())).count.unsigned_abs()
    }
}

/// Misra and Gries (1982): inserts only; never too high, and at most `I / (m + 1)` too low.
///
/// Its `m` counters are those of SpaceSaving with `m + 1` counters, each less the minimum (Agarwal
/// et al., "Mergeable summaries"). So no update has to visit them all.
///
/// ```
/// let mut summary = topkd::sketch::classic::MisraGries::new(1)?;
/// summary.insert("a", 5)?;
/// summary.insert("b", 2)?;
/// assert_eq!((summary.estimate("a"), summary.estimate("b")), (3, 0));
/// # Ok::<(), topkd::sketch::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct MisraGries {
    table: CheckedCounters,
    decrements: u64,
}

impl MisraGries {
    /// An empty summary of `capacity` counters.
    pub fn new(capacity: usize) -> Result<Self, Error> {
        Ok(Self { table: CheckedCounters::new(capacity, 1, None)?, decrements: 0 })
    }

    /// Adds weight to an item.
    pub fn insert(&mut self, item: &str, weight: u64) -> Result<(), Error> {
        self.table.insert(item, weight)?;
        self.decrements = self.table.counters.min_counter().map_or(0, |(min, _)| min);
        Ok(())
    }

    /// The item's counter, or 0.
    pub fn estimate(&self, item: &str) -> u64 {
        self.table.count(item).saturating_sub(self.decrements)
    }

    /// The most by which an estimate is too low.
    pub fn max_error(&self) -> u64 {
        self.decrements
    }

    /// The bytes of heap that the summary holds.
    pub fn memory_bytes(&self) -> usize {
        self.table.counters.memory_bytes()
    }
}

/// Unbiased SpaceSaving (Ting, 2018): inserts only; an estimate's mean is the true count.
#[derive(Debug, Clone)]
pub struct UnbiasedSpaceSaving(CheckedCounters);

impl UnbiasedSpaceSaving {
    /// An empty summary of `capacity` counters, whose random choices follow from `seed`.
    pub fn new(capacity: usize, seed: u64) -> Result<Self, Error> {
        CheckedCounters::new(capacity, 0, Some(mix(seed, 0))).map(Self)
    }

    /// Adds weight to an item.
    pub fn insert(&mut self, item: &str, weight: u64) -> Result<(), Error> {
        self.0.insert(item, weight)
    }

    /// The item's counter, or 0.
    pub fn estimate(&self, item: &str) -> u64 {
        self.0.count(item)
    }

    /// The bytes of heap that the summary holds.
    pub fn memory_bytes(&self) -> usize {
        self.0.counters.memory_bytes()
    }
}

/// SpaceSaving± as published in 2021. Its error is within `I / m` only if every insert comes before
/// every delete, because a delete can lower the minimum counter, which loses the record of evicted
/// weight.
#[derive(Debug, Clone)]
pub struct SpaceSaving2021(CheckedCounters);

impl SpaceSaving2021 {
    /// An empty summary of `capacity` counters.
    pub fn new(capacity: usize) -> Result<Self, Error> {
        CheckedCounters::new(capacity, 0, None).map(Self)
    }

    /// Adds weight to an item.
    pub fn insert(&mut self, item: &str, weight: u64) -> Result<(), Error> {
        self.0.insert(item, weight)
    }

    /// Takes weight from an item, if it is tracked.
    pub fn delete(&mut self, item: &str, weight: u64) {
        self.0.counters.delete_from_priority(Item::new(item.as_bytes()), weight);
    }

    /// The item's counter, or 0.
    pub fn estimate(&self, item: &str) -> u64 {
        self.0.count(item)
    }

    /// The bytes of heap that the summary holds.
    pub fn memory_bytes(&self) -> usize {
        self.0.counters.memory_bytes()
    }
}
