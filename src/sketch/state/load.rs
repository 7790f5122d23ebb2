//! The size of some batches, from which their cost in memory is bounded before they are applied.

use crate::sketch::batch::{ARRIVAL, Batch, Weights};
use crate::sketch::table::INLINE_BYTES;

/// The size of some batches, from which a sketch can tell how much it may grow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[doc(hidden)]
pub struct Load {
    pub(crate) inserts: usize,
    pub(crate) deletes: usize,
    /// The total length of the items that are too long to be held inline.
    pub(crate) long_bytes: usize,
    batches: usize,
    /// The earliest and the latest of the events' own times.
    times_ms: Option<(i64, i64)>,
}

/// The smallest range that contains both.
fn hull(a: Option<(i64, i64)>, b: Option<(i64, i64)>) -> Option<(i64, i64)> {
    a.into_iter().chain(b).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

impl Load {
    /// The load of one batch.
    pub fn of(batch: &Batch) -> Self {
        let deletes = match batch.weights() {
            Weights::AllInserts => 0,
            Weights::AllDeletes => batch.len(),
            Weights::Each(weights) => weights.iter().filter(|&&weight| weight < 0).count(),
        };
        let ends = batch.ends();
        let long = |length: u32| if length as usize > INLINE_BYTES { length } else { 0 };
        let later = ends.iter().skip(1).zip(ends).map(|(end, start)| long(end - start));
        let times = batch.times_ms().iter().filter(|&&time| time != ARRIVAL);
        Self {
            inserts: batch.len() - deletes,
            deletes,
            long_bytes: (ends.first().map_or(0, |&end| long(end)) + later.sum::<u32>()) as usize,
            batches: 1,
            times_ms: times.fold(None, |range, &time| hull(range, Some((time, time)))),
        }
    }

    /// The load of those events of a batch for which `counts` is true.
    pub(crate) fn of_some(batch: &Batch, mut counts: impl FnMut(usize) -> bool) -> Self {
        let mut load = Self { batches: 1, ..Self::default() };
        for at in (0..batch.len()).filter(|&at| counts(at)) {
            *if batch.weight(at) < 0 { &mut load.deletes } else { &mut load.inserts } += 1;
            load.long_bytes +=
                Some(batch.item(at).len()).filter(|&len| len > INLINE_BYTES).unwrap_or(0);
            let time = batch.times_ms().get(at).filter(|&&time| time != ARRIVAL);
            load.times_ms = hull(load.times_ms, time.map(|&time| (time, time)));
        }
        load
    }

    /// Adds the load of more batches.
    #[allow(clippy::should_implement_trait)]
    pub fn add(&mut self, other: Self) {
        self.inserts = self.inserts.saturating_add(other.inserts);
        self.deletes = self.deletes.saturating_add(other.deletes);
        self.long_bytes = self.long_bytes.saturating_add(other.long_bytes);
        self.batches = self.batches.saturating_add(other.batches);
        self.times_ms = hull(self.times_ms, other.times_ms);
    }

    pub(crate) fn events(self) -> usize {
        self.inserts.saturating_add(self.deletes)
    }

    /// The most panes that the events can fall in: one for each batch's arrival, plus those between
    /// the earliest and the latest of the events' own times.
    pub(crate) fn panes(self, pane_of: impl Fn(i64) -> i64) -> usize {
        let timed = self
            .times_ms
            .map_or(0, |(first, last)| pane_of(last).abs_diff(pane_of(first)).saturating_add(1));
        self.batches.saturating_add(timed.try_into().unwrap_or(usize::MAX)).min(self.events())
    }
}
