//! A sliding window: a part for each step of time that has had an event.
//!
//! "Now" never goes back. The panes kept run from the one that holds `now - span`
//! to the present, with those of events that came a little ahead of the clock.

use std::ops::RangeInclusive;

use super::load::Load;
use super::part::{Applied, Part};
use super::range::Range;
use crate::sketch::algorithm::{Algorithm, Shape};
use crate::sketch::batch::{ARRIVAL, Batch};
use crate::sketch::error::{Error, ErrorKind, ensure};
use crate::sketch::spec::{Clock, MAX_PANES, PANE_BYTES, Period, WindowSpec};

/// Times lie between the years 1019 and 8307, so no sum with a span leaves RFC 3339's range.
const TIMES_MS: RangeInclusive<i64> = -30_000_000_000_000..=200_000_000_000_000;
/// How far a producer's clock may run ahead of ours.
const AHEAD_MS: i64 = 5 * 60_000;
const _: () = assert!(size_of::<Pane>() <= PANE_BYTES);

fn clamp_time(time_ms: i64) -> i64 {
    time_ms.clamp(*TIMES_MS.start(), *TIMES_MS.end())
}

#[derive(Debug, Clone)]
pub(crate) struct Pane {
    /// Its start divided by the step.
    pub index: i64,
    pub part: Box<Part>,
}

/// Pane indexes, from the first to one past the last.
pub(crate) type PaneRange = std::ops::Range<i64>;

#[derive(Debug, Clone)]
pub(crate) struct Window {
    algorithm: Algorithm,
    span_ms: i64,
    step_ms: i64,
    clock: Clock,
    /// The latest "now" of any write.
    latest_ms: Option<i64>,
    /// Oldest first, with no spare room.
    panes: Vec<Pane>,
}

impl Window {
    pub fn new(algorithm: Algorithm, spec: &WindowSpec) -> Self {
        let (span_ms, step_ms) = (spec.span.ms(), spec.step_ms());
        Self { algorithm, span_ms, step_ms, clock: spec.clock, latest_ms: None, panes: Vec::new() }
    }

    pub fn latest_ms(&self) -> Option<i64> {
        self.latest_ms
    }

    pub fn step_ms(&self) -> i64 {
        self.step_ms
    }

    pub fn panes(&self) -> &[Pane] {
        &self.panes
    }

    fn pane_of(&self, time_ms: i64) -> i64 {
        time_ms.div_euclid(self.step_ms)
    }

    /// The window's "now" when the caller's clock shows `clock_ms`.
    fn now_ms(&self, clock_ms: i64) -> i64 {
        match (self.clock, self.latest_ms) {
            (Clock::Event, Some(latest)) => latest,
            (_, latest) => clamp_time(clock_ms).max(latest.unwrap_or(i64::MIN)),
        }
    }

    /// The panes from the oldest kept to the present one.
    pub fn span(&self, clock_ms: i64) -> PaneRange {
        let now = self.now_ms(clock_ms);
        self.pane_of(now - self.span_ms)..self.pane_of(now) + 1
    }

    /// How far ahead of the clock an event may be. Under the server's clock such events make
    /// extra panes, so a short step lowers the limit.
    fn ahead_ms(&self) -> i64 {
        match self.clock {
            Clock::Server => AHEAD_MS.min(self.step_ms * MAX_PANES as i64),
            Clock::Event => AHEAD_MS,
        }
    }

    /// The time of an event that has none.
    fn arrival_ms(&self, clock_ms: i64) -> i64 {
        match self.clock {
            Clock::Server => self.now_ms(clock_ms),
            Clock::Event => clamp_time(clock_ms),
        }
    }

    pub fn check_times(&self, batch: &Batch, clock_ms: i64) -> Result<(), Error> {
        let allowed = *TIMES_MS.start()..=clamp_time(self.arrival_ms(clock_ms) + self.ahead_ms());
        let times = batch.times_ms();
        let Some(index) = times.iter().position(|t| *t != ARRIVAL && !allowed.contains(t)) else {
            return Ok(());
        };
        let message = match times[index] < *allowed.start() {
            true => "an event's time is before the year 1019; check its unit".to_owned(),
            false => format!(
                "an event's time is over {} ahead of the server's clock, too far in the future; \
                 check its unit, its zone and the sender's clock",
                Period::from_ms(self.ahead_ms())
            ),
        };
        Err(Error::event(message).at(index))
    }

    /// Refuses a window whose "now" lies far ahead of the caller's clock.
    pub fn check_clock(&self, clock_ms: i64) -> Result<(), Error> {
        if self.latest_ms.is_none_or(|latest| latest <= clamp_time(clock_ms) + AHEAD_MS) {
            return Ok(());
        }
        let message =
            "the exported window is over 5m ahead of the server's clock; check both clocks";
        Err(Error::new(ErrorKind::InvalidExport, message))
    }

    /// Applies a checked batch, a run of events in one pane at a time.
    pub fn apply(&mut self, batch: &Batch, clock_ms: i64, shape: &Shape) -> Applied {
        let arrival_ms = self.arrival_ms(clock_ms);
        if self.clock == Clock::Server {
            self.move_to(arrival_ms);
        }
        let times = batch.times_ms();
        let time_of = |at: usize| times.get(at).copied().filter(|&time| time != ARRIVAL);
        let mut applied = Applied::default();
        let mut start = 0;
        while let Some(first) = (start..batch.len()).find(|&at| batch.weight(at) != 0) {
            let time = time_of(first).unwrap_or(arrival_ms);
            let oldest = self.latest_ms.map_or(i64::MIN, |latest| latest - self.span_ms);
            start = first + 1;
            if time < oldest {
                applied.late += 1;
                continue;
            }
            let index = self.pane_of(time);
            let pane_start = index * self.step_ms;
            let same_pane = pane_start.max(oldest)..pane_start + self.step_ms;
            let mut newest = time;
            if times.is_empty() {
                start = batch.len();
            }
            while start < batch.len() && batch.weight(start) != 0 {
                let time = time_of(start).unwrap_or(arrival_ms);
                if !same_pane.contains(&time) {
                    break;
                }
                newest = newest.max(time);
                start += 1;
            }
            if self.clock == Clock::Event {
                self.move_to(newest);
            }
            let shape = shape.of_pane(index);
            let run = self.part_mut(index, &shape).apply(batch, first..start, &shape);
            applied.inserted += run.inserted;
            applied.deleted += run.deleted;
        }
        applied
    }

    fn part_mut(&mut self, index: i64, shape: &Shape) -> &mut Part {
        let at = self.panes.binary_search_by_key(&index, |pane| pane.index).unwrap_or_else(|at| {
            self.panes.reserve_exact(1);
            self.panes.insert(at, Pane { index, part: Box::new(Part::new(self.algorithm, shape)) });
            at
        });
        &mut self.panes[at].part
    }

    fn move_to(&mut self, now_ms: i64) {
        if self.latest_ms >= Some(now_ms) {
            return;
        }
        self.latest_ms = Some(now_ms);
        let oldest = self.pane_of(now_ms - self.span_ms);
        if self.panes.first().is_some_and(|pane| pane.index < oldest) {
            self.panes.retain(|pane| pane.index >= oldest);
            self.panes.shrink_to_fit();
        }
    }

    pub fn next_expiry_ms(&self) -> Option<i64> {
        let oldest = self.panes.first().filter(|_| self.clock == Clock::Server)?;
        Some((oldest.index + 1) * self.step_ms + self.span_ms)
    }

    /// Moves on only as far as the last expiry, so the result depends little on when it is called.
    pub fn advance(&mut self, clock_ms: i64) {
        while let Some(expiry) = self.next_expiry_ms().filter(|&at| at <= clamp_time(clock_ms)) {
            self.move_to(expiry);
        }
    }

    /// The panes that a checked range covers, without those that have expired.
    pub fn cover(&self, range: Range, clock_ms: i64) -> PaneRange {
        let span = self.span(clock_ms);
        let last = range.last_ms.map(|last| self.now_ms(clock_ms) - last.min(self.span_ms));
        let from = range.from_ms.map(clamp_time).or(last);
        let start = from.map_or(span.start, |from| self.pane_of(from).max(span.start));
        let end = match range.to_ms {
            Some(to) => self.pane_of(clamp_time(to) - 1) + 1,
            None => self.panes.last().map_or(span.end, |pane| span.end.max(pane.index + 1)),
        };
        start..end.max(start)
    }

    pub fn parts(&self, range: &PaneRange) -> Vec<&Part> {
        let panes = self.panes.iter().filter(|pane| range.contains(&pane.index));
        panes.map(|pane| &*pane.part).collect()
    }

    /// The caller has checked the algorithms, steps and totals.
    pub fn merge(&mut self, other: &Self, shape: &Shape) {
        let Some(latest) = self.latest_ms.max(other.latest_ms) else { return };
        self.move_to(latest);
        let oldest = self.pane_of(latest - self.span_ms);
        for pane in other.panes.iter().filter(|pane| pane.index >= oldest) {
            let shape = shape.of_pane(pane.index);
            self.part_mut(pane.index, &shape).merge(&pane.part, &shape);
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.panes.iter().map(|pane| size_of::<Pane>() + pane.part.memory_bytes()).sum()
    }

    /// The most panes that can be held at once.
    pub fn most_panes(&self) -> usize {
        let ahead_ms = if self.clock == Clock::Server { self.ahead_ms() } else { 0 };
        ((self.span_ms + ahead_ms) / self.step_ms + 2) as usize
    }

    pub fn growth_bound(&self, load: Load, shape: &Shape) -> usize {
        let touched = load.panes(self.step_ms).min(self.most_panes());
        let growths = self.panes.iter().map(|pane| pane.part.growth_bound(load, shape));
        let (sum, most) = growths.fold((0, 0), |(sum, most), one| (sum + one, one.max(most)));

        // New panes share the events. A table doubles as it grows, so an event in a new pane
        // costs at most three times what an item costs in a full one.
        let fresh = Part::new(self.algorithm, shape);
        let fixed = PANE_BYTES + 2 * fresh.memory_bytes();
        let shapes = [Some(*shape), shape.of_deletes()].into_iter().flatten();
        let per_event = shapes.map(|shape| 3 * shape.full_bytes(0).div_ceil(shape.capacity)).max();
        let shared = (load.events().saturating_mul(per_event.unwrap_or(0)))
            .saturating_add(load.long_bytes.saturating_mul(2));
        let new = touched * fixed + shared.min(touched * fresh.growth_bound(load, shape));
        sum.min(touched * most) + new
    }

    /// Fills an empty window.
    pub fn load(&mut self, latest_ms: Option<i64>, panes: Vec<Pane>) -> Result<(), Error> {
        ensure(latest_ms.is_none_or(|now| TIMES_MS.contains(&now)), "its time is out of range")?;
        ensure(panes.is_sorted_by(|a, b| a.index < b.index), "its panes are out of order")?;
        let ahead_ms = if self.clock == Clock::Server { self.ahead_ms() } else { 0 };
        let kept = latest_ms
            .map_or(0..0, |now| self.pane_of(now - self.span_ms)..self.pane_of(now + ahead_ms) + 1);
        ensure(panes.iter().all(|pane| kept.contains(&pane.index)), "a pane is outside its span")?;
        (self.latest_ms, self.panes) = (latest_ms, panes);
        self.panes.shrink_to_fit();
        Ok(())
    }
}

/// Every time that a window gives is within the range of a timestamp.
pub(crate) fn timestamp(time_ms: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_millisecond(time_ms).unwrap_or_default()
}
