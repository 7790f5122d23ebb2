//! One algorithm at one size over one stream, measured as the paper does.

use std::cmp::Reverse;
use std::time::Instant;

use xxhash_rust::xxh3::xxh3_64;

use super::contender::{Contender, SizeUnit};
use super::workload::Workload;
use crate::sketch::Error;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Trial {
    pub(crate) contender: Contender,
    pub(crate) size: u64,
    pub(crate) unit: SizeUnit,
    pub(crate) k: usize,
    pub(crate) seed: u64,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct TrialResult {
    pub(crate) trial: Trial,
    /// The mean of `|estimate - count| / count` over the items whose count is above zero.
    pub(crate) relative_error: f64,
    /// Of the `k` such items with the highest estimates, the share that are in the true top.
    /// Both sets have `k` items, so precision, recall and F1 are the same.
    pub(crate) f1: f64,
    /// `None` for an algorithm that gives no interval.
    pub(crate) widest_interval: Option<u64>,
    pub(crate) memory_bytes: usize,
    pub(crate) events_per_second: f64,
}

impl Trial {
    pub(crate) fn run(self, workload: &Workload) -> Result<TrialResult, Error> {
        let mut instance = self.contender.build((self.size, self.unit), workload, self.seed)?;
        let started = Instant::now();
        workload.batches.iter().try_for_each(|batch| instance.apply(batch))?;
        let seconds = started.elapsed().as_secs_f64();
        let live = workload.counts.iter().filter(|(_, count)| **count > 0);
        let rows =
            live.map(|(item, &count)| (instance.estimate(item), xxh3_64(item.as_bytes()), count));
        let (relative_error, f1) = score(rows.collect(), self.k);
        Ok(TrialResult {
            trial: self,
            relative_error,
            f1,
            widest_interval: instance.max_error(),
            memory_bytes: instance.memory_bytes(),
            events_per_second: workload.events as f64 / seconds.max(1e-9),
        })
    }
}

/// Returns the mean relative error and the F1 score. A row is an item's estimate, hash and true
/// count. The hash breaks ties, because a generated item's name reveals its rank. An item that ties
/// with the true k-th is in the true top.
fn score(mut rows: Vec<(u64, u64, u64)>, k: usize) -> (f64, f64) {
    let k = k.min(rows.len());
    if k == 0 {
        return (0.0, 1.0);
    }
    let kth_count = rows.select_nth_unstable_by_key(k - 1, |row| Reverse(row.2)).1.2;
    rows.sort_unstable_by_key(|&row| Reverse(row));
    let found = rows[..k].iter().filter(|row| row.2 >= kth_count).count();
    let errors = rows.iter().map(|&(guess, _, count)| guess.abs_diff(count) as f64 / count as f64);
    (errors.sum::<f64>() / rows.len() as f64, found as f64 / k as f64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::ZipfSettings;

    #[test]
    fn scores_follow_their_definitions() {
        assert_eq!(score(vec![(10, 0, 10), (0, 1, 8), (3, 2, 1), (2, 3, 2)], 2), (0.75, 0.5));
    }

    #[test]
    fn every_contender_is_exact_when_large_and_inexact_when_small() {
        let settings =
            ZipfSettings { inserts: 3000, deletes: 0, items: 200, ..ZipfSettings::PAPER };
        let workload = Workload::zipf(settings, 1).unwrap();
        for contender in Contender::all() {
            let run = |size, unit| Trial { contender, size, unit, k: 10, seed: 1 }.run(&workload);
            let large = run(100_000, SizeUnit::Counters).unwrap();
            assert_eq!((large.relative_error, large.f1), (0.0, 1.0), "{contender:?}");
            // In 3,000 bytes, `live` would give nearly every one of these few items cells of its
            // own.
            let bytes = if contender.name() == "live" { 1000 } else { 3000 };
            let tight = run(bytes, SizeUnit::Bytes).unwrap();
            let max_bytes = bytes as usize + 100;
            assert!(tight.relative_error > 0.1 && tight.memory_bytes <= max_bytes, "{tight:?}");
        }
    }
}
