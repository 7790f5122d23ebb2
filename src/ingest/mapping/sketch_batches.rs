//! Events that go to several sketches, gathered by name.

use std::collections::HashMap;

use crate::ingest::diagnostics::{Error, ErrorKind};
use crate::ingest::options::MemoryReserver;
use crate::ingest::rules::check_name;
use crate::sketch::{ARRIVAL, Batch};

/// Memory is reserved in steps of at least this, so that most events need no call.
const RESERVE_STEP_BYTES: usize = 32 << 10;
/// The bytes that an event takes in the column of offsets, and in that of weights or of times.
const OFFSET_BYTES: usize = 4;
const NUMBER_BYTES: usize = 8;

#[derive(Debug)]
pub(crate) struct SketchBatch {
    pub(crate) sketch: String,
    /// The index of the first count that produced this sketch's name.
    pub(crate) count_index: usize,
    pub(crate) batch: Batch,
}

#[derive(Debug, Default)]
pub(crate) struct SketchBatches {
    pub(crate) batches: Vec<SketchBatch>,
    /// The records that were counted and had no error.
    pub(crate) valid_records: u64,
    by_name: HashMap<String, usize, foldhash::fast::RandomState>,
    reserver: Option<MemoryReserver>,
    spare_bytes: usize,
    /// Whether any event so far has needed a column of weights, and whether any has one of times.
    has_columns: [bool; 2],
}

impl SketchBatches {
    pub(crate) fn new(reserver: Option<MemoryReserver>) -> Self {
        Self { reserver, ..Self::default() }
    }

    pub(crate) fn events(&self) -> usize {
        self.batches.iter().map(|batch| batch.batch.len()).sum()
    }

    #[inline(always)]
    pub(crate) fn reserve(&mut self, bytes: usize) -> Result<(), Error> {
        if bytes > self.spare_bytes {
            self.reserve_more(bytes.max(RESERVE_STEP_BYTES))?;
        }
        self.spare_bytes -= bytes;
        Ok(())
    }

    #[cold]
    fn reserve_more(&mut self, bytes: usize) -> Result<(), Error> {
        if self.reserver.as_ref().is_some_and(|reserver| !reserver.0(bytes)) {
            return Err(Error::new(
                ErrorKind::OverBudget,
                "there is no memory free for the events; retry, or send less at once",
            ));
        }
        self.spare_bytes += bytes;
        Ok(())
    }

    /// The index of the sketch's batch, which is added if there is none.
    #[inline(always)]
    pub(crate) fn batch_of(&mut self, sketch: &str, count_index: usize) -> Result<usize, Error> {
        match self.by_name.get(sketch) {
            Some(&batch) => Ok(batch),
            None => self.add_batch(sketch, count_index),
        }
    }

    #[inline(always)]
    pub(crate) fn push(
        &mut self,
        batch: usize,
        item: &[u8],
        weight: i64,
        time_ms: i64,
    ) -> Result<(), Error> {
        for (column, is_needed) in [weight != 1, time_ms != ARRIVAL].into_iter().enumerate() {
            if !self.has_columns[column] && is_needed {
                self.reserve(2 * NUMBER_BYTES * self.events())?;
                self.has_columns[column] = true;
            }
        }
        let columns = usize::from(self.has_columns[0]) + usize::from(self.has_columns[1]);
        // A column doubles as it grows.
        self.reserve(2 * (item.len() + OFFSET_BYTES + columns * NUMBER_BYTES))?;
        Ok(self.batches[batch].batch.push_text(item, weight, time_ms)?)
    }

    #[cold]
    fn add_batch(&mut self, sketch: &str, count_index: usize) -> Result<usize, Error> {
        check_name(sketch)?;
        self.reserve(4 * size_of::<SketchBatch>() + 2 * sketch.len())?;
        self.by_name.insert(sketch.into(), self.batches.len());
        self.batches.push(SketchBatch { sketch: sketch.into(), count_index, batch: Batch::new() });
        Ok(self.batches.len() - 1)
    }
}
