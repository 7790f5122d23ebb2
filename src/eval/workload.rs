//! A stream held in memory, with its exact counts.

use std::collections::HashMap;

use fastrand::Rng;

use crate::sketch::{Batch, Error, MAX_TOTAL};

const BATCH_EVENTS: usize = 1000;

/// A stream held in memory, with its exact counts.
#[derive(Default)]
pub(crate) struct Workload {
    pub(crate) name: String,
    pub(super) batches: Vec<Batch>,
    /// Each item's true count. Counts stop at zero.
    pub(super) counts: HashMap<String, u64>,
    pub(crate) events: u64,
    pub(crate) inserted: u64,
    pub(crate) deleted: u64,
}

/// Inserts drawn by Zipf's law, and deletes drawn uniformly from those inserts.
#[derive(Clone, Copy)]
pub(crate) struct ZipfSettings {
    pub(crate) inserts: u32,
    /// At most `inserts`.
    pub(crate) deletes: u32,
    pub(crate) items: u32,
    pub(crate) skew: f64,
    /// Whether deletes come among the inserts, or after them all.
    pub(crate) interleaved: bool,
}

impl ZipfSettings {
    pub(crate) const PAPER: Self =
        Self { inserts: 100_000, deletes: 50_000, items: 65_536, skew: 1.0, interleaved: false };
}

/// The running sums of Zipf's weights.
struct Zipf(Vec<f64>);

impl Zipf {
    fn new(items: u32, skew: f64) -> Self {
        let sums = (1..=items).scan(0.0, |sum, rank| {
            *sum += f64::from(rank).powf(-skew);
            Some(*sum)
        });
        Self(sums.collect())
    }

    /// Draws one of the first `among` ranks, counted from 0.
    fn draw(&self, rng: &mut Rng, among: usize) -> usize {
        let point = rng.f64() * self.0[among - 1];
        self.0[..among - 1].partition_point(|&sum| sum <= point)
    }
}

impl Workload {
    pub(crate) fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub(crate) fn push(&mut self, item: &str, weight: i64) -> Result<(), Error> {
        if self.batches.last().is_none_or(|batch| batch.len() == BATCH_EVENTS) {
            self.batches.push(Batch::new());
        }
        let last = self.batches.len() - 1;
        self.batches[last].push(item, weight)?;
        let side = if weight < 0 { &mut self.deleted } else { &mut self.inserted };
        // Beyond the limit, every sketch rejects the stream with its own error, so the total can
        // saturate here.
        *side = side.saturating_add(weight.unsigned_abs()).min(MAX_TOTAL);
        self.events += 1;
        match self.counts.get_mut(item) {
            Some(count) => *count = count.saturating_add_signed(weight),
            None => drop(self.counts.insert(item.to_owned(), weight.max(0).unsigned_abs())),
        }
        Ok(())
    }

    pub(crate) fn distinct(&self) -> usize {
        self.counts.len()
    }

    pub(crate) fn zipf(settings: ZipfSettings, seed: u64) -> Result<Self, Error> {
        let ZipfSettings { mut inserts, mut deletes, items, skew, interleaved } = settings;
        let mut rng = Rng::with_seed(seed);
        let zipf = Zipf::new(items, skew);
        let mut workload = Self::new(format!("Zipf {skew}"));
        let mut live = Vec::new();
        while inserts > 0 || (deletes > 0 && !live.is_empty()) {
            let deletes_now =
                inserts == 0 || (interleaved && rng.u32(..inserts + deletes) < deletes);
            let (rank, weight) = if deletes_now && !live.is_empty() {
                deletes -= 1;
                (live.swap_remove(rng.usize(..live.len())), -1)
            } else {
                inserts -= 1;
                live.push(zipf.draw(&mut rng, items as usize));
                (live[live.len() - 1], 1)
            };
            workload.push(&rank.to_string(), weight)?;
        }
        Ok(workload)
    }

    /// Imitates the paper's YCSB run, of which the paper gives only the totals: 16,645 keys are
    /// loaded, and 100,000 operations follow. 40% of them update a key chosen by Zipf's law, by
    /// deleting and inserting it. The others insert either a new key, so that there are about
    /// 65,000 in the end, or a key chosen by Zipf's law.
    pub(crate) fn ycsb(seed: u64) -> Result<Self, Error> {
        const LOADED: u32 = 16_645;
        const OPERATIONS: u32 = 100_000;
        const UPDATE_SHARE: f64 = 0.4;
        let new_share = f64::from(65_000 - LOADED) / f64::from(OPERATIONS);
        let mut rng = Rng::with_seed(seed);
        let zipf = Zipf::new(LOADED + OPERATIONS, 0.99);
        let mut workload = Self::new("YCSB-like");
        let mut keys = 0;
        for operation in 0..LOADED + OPERATIONS {
            let choice = rng.f64();
            if operation < LOADED || choice < new_share {
                workload.push(&keys.to_string(), 1)?;
                keys += 1;
                continue;
            }
            let key = zipf.draw(&mut rng, keys).to_string();
            if choice >= 1.0 - UPDATE_SHARE {
                workload.push(&key, -1)?;
            }
            workload.push(&key, 1)?;
        }
        Ok(workload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_generated_streams_have_the_papers_totals_and_no_count_below_zero() {
        let mixed = ZipfSettings { interleaved: true, ..ZipfSettings::PAPER };
        for (workload, expected) in [
            (Workload::zipf(ZipfSettings::PAPER, 1), [100_000, 50_000, 22_000]),
            (Workload::zipf(mixed, 1), [100_000, 50_000, 22_000]),
            (Workload::ycsb(1), [116_645, 39_825, 65_000]),
        ] {
            let workload = workload.unwrap();
            let found = [workload.inserted, workload.deleted, workload.distinct() as u64];
            for (found, expected) in found.into_iter().zip(expected) {
                assert!(found.abs_diff(expected) < expected / 30, "{found} for {expected}");
            }
            assert_eq!(workload.counts.values().sum::<u64>(), found[0] - found[1]);
        }
    }
}
