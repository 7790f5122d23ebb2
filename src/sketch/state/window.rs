//! A sliding window, which has a pane for each step of time that has had an event.
//!
//! The window's "now" moves back only to undo a wrong time. The panes run from the one that
//! contains `now - span` to the current one, plus any for events slightly ahead of the clock.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::history::{Forgotten, WindowHistory};
use super::load::Load;
use super::part::{ARC_BYTES, Part};
use super::range::Range;
use crate::sketch::algorithm::{Algorithm, Shape};
use crate::sketch::batch::{ARRIVAL, Batch};
use crate::sketch::error::{Error, ErrorKind, ensure};
use crate::sketch::spec::{Clock, MAX_PANES, PANE_BYTES, Period, WindowSpec};
use crate::sketch::table::Item;

/// Times lie between the years 1019 and 8307, so that adding or subtracting a span stays within the
/// range of RFC 3339.
const TIMES_MS: RangeInclusive<i64> = -30_000_000_000_000..=200_000_000_000_000;
/// How far a producer's clock may run ahead of ours.
pub(super) const MAX_AHEAD_MS: i64 = 5 * 60_000;
const _: () = assert!(size_of::<Pane>() <= PANE_BYTES);

pub(crate) fn clamp_time(time_ms: i64) -> i64 {
    time_ms.clamp(*TIMES_MS.start(), *TIMES_MS.end())
}

#[derive(Debug, Clone)]
pub(crate) struct Pane {
    /// The pane's start time divided by the step, rounded down.
    pub index: i64,
    pub part: Arc<Part>,
}

/// Pane indexes, from the first to one past the last.
pub(crate) type PaneRange = std::ops::Range<i64>;

#[derive(Debug)]
pub(crate) struct Window {
    pub(super) algorithm: Algorithm,
    pub(super) span_ms: i64,
    pub(super) step_ms: i64,
    /// How far past a multiple of the step each pane starts.
    phase_ms: i64,
    pub(super) clock: Clock,
    /// The latest "now" of any write.
    pub(super) latest_ms: Option<i64>,
    /// Oldest first, with no unused capacity.
    pub(super) panes: Vec<Pane>,
    pub history: WindowHistory,
}

impl Clone for Window {
    fn clone(&self) -> Self {
        let copy =
            |pane: &Pane| Pane { index: pane.index, part: Arc::new(Part::clone(&pane.part)) };
        Self { panes: self.panes.iter().map(copy).collect(), ..*self }
    }
}

/// An event's own time, if it has one.
pub(super) fn time_of(batch: &Batch, at: usize) -> Option<i64> {
    batch.times_ms().get(at).copied().filter(|&time| time != ARRIVAL)
}

impl Window {
    pub fn new(algorithm: Algorithm, spec: &WindowSpec) -> Self {
        let (span_ms, step_ms) = (spec.span.ms(), spec.step_ms());
        Self {
            algorithm,
            span_ms,
            step_ms,
            phase_ms: spec.phase_ms(),
            clock: spec.clock,
            latest_ms: None,
            panes: Vec::new(),
            history: WindowHistory::default(),
        }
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

    pub(super) fn pane_of(&self, time_ms: i64) -> i64 {
        time_ms.saturating_sub(self.phase_ms).div_euclid(self.step_ms)
    }

    /// When a pane starts.
    pub fn start_ms(&self, index: i64) -> i64 {
        index * self.step_ms + self.phase_ms
    }

    /// The window's "now" when the caller's clock shows `clock_ms`.
    pub fn now_ms(&self, clock_ms: i64) -> i64 {
        match (self.clock, self.latest_ms) {
            (Clock::Event, Some(latest)) => latest,
            (_, latest) => clamp_time(clock_ms).max(latest.unwrap_or(i64::MIN)),
        }
    }

    /// An event before this is late.
    pub(super) fn oldest_ms(&self) -> i64 {
        self.latest_ms.map_or(i64::MIN, |latest| latest - self.span_ms)
    }

    /// The panes from the oldest that has not expired to the current one.
    pub fn span(&self, clock_ms: i64) -> PaneRange {
        let now = self.now_ms(clock_ms);
        self.pane_of(now - self.span_ms)..self.pane_of(now) + 1
    }

    /// How far ahead of the clock an event may be. Under the server's clock such events create
    /// extra panes, so a short step lowers the limit.
    pub(super) fn ahead_ms(&self) -> i64 {
        match self.clock {
            Clock::Server => MAX_AHEAD_MS.min(self.step_ms * MAX_PANES as i64),
            Clock::Event => MAX_AHEAD_MS,
        }
    }

    /// The time given to an event that has none of its own.
    pub(super) fn arrival_ms(&self, clock_ms: i64) -> i64 {
        match self.clock {
            Clock::Server => self.now_ms(clock_ms),
            Clock::Event => clamp_time(clock_ms),
        }
    }

    pub fn allowed_times(&self, clock_ms: i64) -> RangeInclusive<i64> {
        *TIMES_MS.start()..=clamp_time(self.arrival_ms(clock_ms) + self.ahead_ms())
    }

    pub fn check_times(&self, batch: &Batch, clock_ms: i64) -> Result<(), Error> {
        let allowed = self.allowed_times(clock_ms);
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

    /// Rejects a window whose "now" lies far ahead of the caller's clock.
    pub fn check_clock(&self, clock_ms: i64) -> Result<(), Error> {
        if self.latest_ms.is_none_or(|latest| latest <= clamp_time(clock_ms) + MAX_AHEAD_MS) {
            return Ok(());
        }
        let message =
            "the exported window is over 5m ahead of the server's clock; check both clocks";
        Err(Error::new(ErrorKind::InvalidExport, message))
    }

    pub fn next_expiry_ms(&self) -> Option<i64> {
        let oldest = self.panes.first().filter(|_| self.clock == Clock::Server)?;
        Some(self.start_ms(oldest.index + 1) + self.span_ms)
    }

    /// The panes that a checked range covers, without those that have expired.
    pub fn cover(&self, range: Range, clock_ms: i64) -> PaneRange {
        let span = self.span(clock_ms);
        let last = range.last_ms.map(|last| self.now_ms(clock_ms) - last.min(self.span_ms));
        // Only a range with an explicit start reaches back into panes where counts are missing.
        let complete = self.complete_span(clock_ms).start;
        let start = match range.from_ms {
            Some(from) => self.pane_of(clamp_time(from)).max(span.start),
            None => last.map_or(complete, |from| self.pane_of(from).max(complete)),
        };
        let end = match range.to_ms {
            Some(to) => self.pane_of(clamp_time(to) - 1) + 1,
            None => self.panes.last().map_or(span.end, |pane| span.end.max(pane.index + 1)),
        };
        start..end.max(start)
    }

    pub fn panes_in(&self, range: &PaneRange) -> &[Pane] {
        let position = |index| self.panes.partition_point(|pane| pane.index < index);
        &self.panes[position(range.start)..position(range.end)]
    }

    /// Like [`Self::span`], without the panes in which a merged window had forgotten events.
    pub fn complete_span(&self, clock_ms: i64) -> PaneRange {
        let span = self.span(clock_ms);
        self.history.missing.before_pane.unwrap_or(span.start).clamp(span.start, span.end)..span.end
    }

    /// The weight that merged windows had forgotten, if some of it may belong in these panes.
    pub fn missing_from(&self, range: &PaneRange) -> Option<Forgotten> {
        let missing = self.history.missing;
        (!range.is_empty() && missing.before_pane > Some(range.start)).then_some(missing)
    }

    /// Whether an event is certain not to allocate, because its item is tracked or because it is
    /// late.
    pub fn needs_no_memory(&self, batch: &Batch, at: usize, clock_ms: i64, shape: &Shape) -> bool {
        let time = time_of(batch, at).unwrap_or_else(|| self.arrival_ms(clock_ms));
        let index = self.pane_of(time);
        let needs_no_memory = |pane: &Pane| {
            pane.part.needs_no_memory(Item::new(batch.item(at)), batch.weight(at), shape)
        };
        self.panes_in(&(index..index + 1)).iter().any(needs_no_memory)
            || (time < self.oldest_ms() && self.history.leap.is_none())
    }

    /// A copy that shares the panes. A write then copies the pane that it changes.
    pub fn share(&self) -> Self {
        Self { panes: self.panes.clone(), ..*self }
    }

    pub fn memory_bytes(&self) -> usize {
        self.panes.iter().map(|pane| size_of::<Pane>() + ARC_BYTES + pane.part.memory_bytes()).sum()
    }

    /// The most panes that can be held at once.
    pub fn max_panes(&self) -> usize {
        // An event clock needs one extra pane, for the event that causes a leap.
        let ahead_ms = if self.clock == Clock::Server { self.ahead_ms() } else { self.step_ms };
        ((self.span_ms + ahead_ms) / self.step_ms + 2) as usize
    }

    pub fn growth_bound(&self, load: Load, shape: &Shape) -> usize {
        let touched = load.panes(|time_ms| self.pane_of(time_ms)).min(self.max_panes());
        let growths = self.panes.iter().map(|pane| pane.part.growth_bound(load, shape));
        let (sum, max_growth) =
            growths.fold((0, 0), |(sum, max_growth), one| (sum + one, one.max(max_growth)));

        // The events are shared out among the new panes. A table doubles as it grows, so an event
        // in a new pane costs at most three times what an item costs in a full pane.
        let fresh = Part::new(self.algorithm, shape);
        let fixed = PANE_BYTES + 2 * fresh.memory_bytes();
        let shapes = [Some(*shape), shape.of_deletes()].into_iter().flatten();
        let per_event = shapes.map(|shape| 3 * shape.full_bytes(0).div_ceil(shape.capacity)).max();
        let shared = (load.events().saturating_mul(per_event.unwrap_or(0)))
            .saturating_add(load.long_bytes.saturating_mul(2));
        let new = touched * fixed + shared.min(touched * fresh.growth_bound(load, shape));
        sum.min(touched * max_growth) + new
    }

    /// Validates a stored state, and loads it into an empty window.
    pub fn load(
        &mut self,
        latest_ms: Option<i64>,
        history: WindowHistory,
        panes: Vec<Pane>,
    ) -> Result<(), Error> {
        ensure(latest_ms.is_none_or(|now| TIMES_MS.contains(&now)), "its time is out of range")?;
        ensure(panes.is_sorted_by(|a, b| a.index < b.index), "its panes are out of order")?;
        let ahead_ms = if self.clock == Clock::Server { self.ahead_ms() } else { 0 };
        let leap_from_ms = history.leap.map(|leap| leap.from_ms);
        let may_leap = |from| {
            self.clock == Clock::Event
                && TIMES_MS.contains(&from)
                && Some(from + self.span_ms) < latest_ms
        };
        ensure(leap_from_ms.is_none_or(may_leap), "its leap is out of range")?;
        let kept = latest_ms.map_or(0..0, |now| {
            self.pane_of(leap_from_ms.unwrap_or(now) - self.span_ms)
                ..self.pane_of(now + ahead_ms) + 1
        });
        let is_stray =
            |pane: &&Pane| leap_from_ms.is_some_and(|from| pane.index > self.pane_of(from));
        ensure(panes.iter().filter(is_stray).count() <= 1, "its leap has several panes")?;
        ensure(panes.iter().all(|pane| kept.contains(&pane.index)), "a pane is outside its span")?;
        (self.latest_ms, self.history, self.panes) = (latest_ms, history, panes);
        self.panes.shrink_to_fit();
        Ok(())
    }
}

/// Converts a window's time. Those are always within the range of a timestamp.
pub(crate) fn timestamp(time_ms: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_millisecond(time_ms).unwrap_or_default()
}
