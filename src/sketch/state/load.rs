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
    /// The batches in which some event has no time of its own.
    arrivals: usize,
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
        let times = batch.times_ms().iter().copied();
        let (lowest, latest) = (times.clone().min().unwrap_or(ARRIVAL), times.clone().max());
        // `ARRIVAL` is lower than any time.
        let has_arrival = lowest == ARRIVAL;
        let earliest =
            if has_arrival { times.filter(|&it| it != ARRIVAL).min() } else { Some(lowest) };
        Self {
            inserts: batch.len() - deletes,
            deletes,
            long_bytes: (ends.first().map_or(0, |&end| long(end)) + later.sum::<u32>()) as usize,
            arrivals: has_arrival.into(),
            times_ms: earliest.zip(latest),
        }
    }

    /// The load of those events of a batch for which `counts` is true.
    pub(crate) fn of_some(batch: &Batch, mut counts: impl FnMut(usize) -> bool) -> Self {
        let mut load = Self::default();
        for at in (0..batch.len()).filter(|&at| counts(at)) {
            *if batch.weight(at) < 0 { &mut load.deletes } else { &mut load.inserts } += 1;
            load.long_bytes +=
                Some(batch.item(at).len()).filter(|&len| len > INLINE_BYTES).unwrap_or(0);
            let time = batch.times_ms().get(at).filter(|&&time| time != ARRIVAL);
            load.arrivals |= usize::from(time.is_none());
            load.times_ms = hull(load.times_ms, time.map(|&time| (time, time)));
        }
        load
    }

    /// The load of events that all have the same time.
    pub(super) fn at(time_ms: i64, inserts: usize, deletes: usize, long_bytes: usize) -> Self {
        Self { inserts, deletes, long_bytes, arrivals: 0, times_ms: Some((time_ms, time_ms)) }
    }

    /// Adds the load of more batches.
    #[allow(clippy::should_implement_trait)]
    pub fn add(&mut self, other: Self) {
        self.inserts = self.inserts.saturating_add(other.inserts);
        self.deletes = self.deletes.saturating_add(other.deletes);
        self.long_bytes = self.long_bytes.saturating_add(other.long_bytes);
        self.arrivals = self.arrivals.saturating_add(other.arrivals);
        self.times_ms = hull(self.times_ms, other.times_ms);
    }

    pub(crate) fn events(self) -> usize {
        self.inserts.saturating_add(self.deletes)
    }

    pub(super) fn arrivals(self) -> usize {
        self.arrivals
    }

    pub(super) fn times_ms(self) -> Option<(i64, i64)> {
        self.times_ms
    }
}
