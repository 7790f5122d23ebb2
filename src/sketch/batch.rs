//! A validated list of events, held in columns: one buffer of text with offsets, weights and times.

/// The longest item, in bytes.
pub const MAX_ITEM_BYTES: usize = 4096;

/// The limit on a sketch's total weight inserted, and also on its total weight deleted.
pub const MAX_TOTAL: u64 = i64::MAX as u64;

/// In the time column, this marks an event that is timed by its arrival.
pub(crate) const ARRIVAL: i64 = i64::MIN;

/// Why events do not make a [`Batch`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BatchError {
    /// The item of this entry is longer than [`MAX_ITEM_BYTES`].
    #[error("an item is longer than {MAX_ITEM_BYTES} bytes; shorten or hash it")]
    ItemTooLong(usize),
    /// The item of this entry is not UTF-8.
    #[error("an item is not valid UTF-8")]
    NotUtf8(usize),
    /// The columns disagree about the number or the size of the entries.
    #[error("{0}")]
    Malformed(&'static str),
}

impl BatchError {
    /// The index of the invalid entry, from 0.
    pub fn index(&self) -> Option<usize> {
        match self {
            Self::ItemTooLong(index) | Self::NotUtf8(index) => Some(*index),
            Self::Malformed(_) => None,
        }
    }
}

/// The weight column. Most batches are all inserts or all deletes of weight 1.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) enum Weights {
    #[default]
    AllInserts,
    AllDeletes,
    Each(Vec<i64>),
}

/// Events to apply together, in order, all or nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Batch {
    text: Vec<u8>,
    ends: Vec<u32>,
    weights: Weights,
    /// Unix milliseconds; empty when every event is timed by its arrival.
    times_ms: Vec<i64>,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an event timed by its arrival. A negative weight is a delete.
    pub fn push(&mut self, item: &str, weight: i64) -> Result<(), BatchError> {
        self.push_at(item, weight, ARRIVAL)
    }

    /// Adds an event with its own time, in Unix milliseconds.
    pub fn push_at(&mut self, item: &str, weight: i64, time_ms: i64) -> Result<(), BatchError> {
        self.push_text(item.as_bytes(), weight, time_ms)
    }

    /// Like [`Self::push_at`], for bytes that are known to be UTF-8.
    #[inline(always)]
    pub(crate) fn push_text(
        &mut self,
        item: &[u8],
        weight: i64,
        time_ms: i64,
    ) -> Result<(), BatchError> {
        let index = self.len();
        if item.len() > MAX_ITEM_BYTES {
            return Err(BatchError::ItemTooLong(index));
        }
        let end = u32::try_from(self.text.len() + item.len())
            .map_err(|_| BatchError::Malformed("a batch holds at most 4 GiB of items"))?;
        match (&mut self.weights, weight) {
            (Weights::Each(weights), _) => weights.push(weight),
            (Weights::AllInserts, 1) | (Weights::AllDeletes, -1) => {}
            (_, -1) if index == 0 => self.weights = Weights::AllDeletes,
            _ => {
                let mut weights = vec![self.weight(0); index];
                weights.push(weight);
                self.weights = Weights::Each(weights);
            }
        }
        if time_ms != ARRIVAL || !self.times_ms.is_empty() {
            if self.times_ms.len() < index {
                self.times_ms.resize(index, ARRIVAL);
            }
            self.times_ms.push(time_ms);
        }
        self.text.extend_from_slice(item);
        self.ends.push(end);
        Ok(())
    }

    /// Copies one event from another batch, in which it has already been validated.
    pub(crate) fn push_from(&mut self, other: &Self, index: usize) {
        let time_ms = other.times_ms.get(index).copied().unwrap_or(ARRIVAL);
        let _ = self.push_text(other.item(index), other.weight(index), time_ms);
    }

    /// The number of events.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there are no events.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// Validates columns that a decoder has filled. `ends` are offsets into `text`.
    pub(crate) fn from_columns(
        text: Vec<u8>,
        ends: Vec<u32>,
        weights: Weights,
        times_ms: Vec<i64>,
    ) -> Result<Self, BatchError> {
        if matches!(&weights, Weights::Each(each) if each.len() != ends.len()) {
            return Err(BatchError::Malformed("give one weight for each item, or none"));
        }
        if !times_ms.is_empty() && times_ms.len() != ends.len() {
            return Err(BatchError::Malformed("give one time for each item, or none"));
        }
        if ends.last().map_or(0, |&end| end as usize) != text.len() {
            return Err(BatchError::Malformed("the lengths do not add up to the size of the text"));
        }
        let batch = Self { text, ends, weights, times_ms };
        batch.check_items()?;
        Ok(batch)
    }

    fn check_items(&self) -> Result<(), BatchError> {
        let first = self.ends.first().copied().unwrap_or(0);
        let rest = self.ends.get(1..).unwrap_or_default();
        // An offset that is lower than the one before wraps to a huge length, and so fails the
        // test.
        let lengths = rest.iter().zip(&self.ends).map(|(end, start)| end.wrapping_sub(*start));
        if lengths.fold(first, u32::max) as usize <= MAX_ITEM_BYTES && self.text.is_ascii() {
            return Ok(());
        }
        let mut start = 0;
        for (index, &end) in self.ends.iter().enumerate() {
            let item = self.text.get(start..end as usize);
            let item = item.ok_or(BatchError::Malformed("an item lies outside the text"))?;
            if item.len() > MAX_ITEM_BYTES {
                return Err(BatchError::ItemTooLong(index));
            }
            if str::from_utf8(item).is_err() {
                return Err(BatchError::NotUtf8(index));
            }
            start = end as usize;
        }
        Ok(())
    }

    pub(crate) fn text(&self) -> &[u8] {
        &self.text
    }

    pub(crate) fn ends(&self) -> &[u32] {
        &self.ends
    }

    pub(crate) fn weights(&self) -> &Weights {
        &self.weights
    }

    pub(crate) fn times_ms(&self) -> &[i64] {
        &self.times_ms
    }

    /// Where this event's item starts in the text.
    pub(crate) fn start(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |before| self.ends[before] as usize)
    }

    pub(crate) fn item(&self, index: usize) -> &[u8] {
        &self.text[self.start(index)..self.ends[index] as usize]
    }

    /// Makes every event timed by its arrival.
    pub(crate) fn forget_times(&mut self) {
        self.times_ms = Vec::new();
    }

    pub(crate) fn weight(&self, index: usize) -> i64 {
        match &self.weights {
            Weights::AllInserts => 1,
            Weights::AllDeletes => -1,
            Weights::Each(weights) => weights[index],
        }
    }

    /// Roughly the bytes that applying the batch touches. Unused capacity is left out.
    pub(crate) fn used_bytes(&self) -> usize {
        self.text.len() + 8 * self.ends.len()
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        let weights = match &self.weights {
            Weights::Each(weights) => weights.capacity(),
            _ => 0,
        };
        self.text.capacity() + 4 * self.ends.capacity() + 8 * (weights + self.times_ms.capacity())
    }
}
