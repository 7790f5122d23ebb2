//! A sliding window, which has a pane for each step of time that has had an event.
//!
//! The window's "now" moves back only to undo a wrong time. The panes run from the one that
//! contains `now - span` to the current one, plus any for events slightly ahead of the clock.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::history::{Forgotten, Leap, WindowHistory};
use super::load::Load;
use super::part::{ARC_BYTES, Applied, Part};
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
const MAX_AHEAD_MS: i64 = 5 * 60_000;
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

impl Pane {
    fn as_forgotten(&self) -> Forgotten {
        let Part { inserted, deleted, .. } = *self.part;
        Forgotten { before_pane: Some(self.index + 1), inserted, deleted }
    }
}

/// Pane indexes, from the first to one past the last.
pub(crate) type PaneRange = std::ops::Range<i64>;

#[derive(Debug)]
pub(crate) struct Window {
    algorithm: Algorithm,
    span_ms: i64,
    step_ms: i64,
    /// How far past a multiple of the step each pane starts.
    phase_ms: i64,
    clock: Clock,
    /// The latest "now" of any write.
    latest_ms: Option<i64>,
    /// Oldest first, with no unused capacity.
    panes: Vec<Pane>,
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
    fn oldest_ms(&self) -> i64 {
        self.latest_ms.map_or(i64::MIN, |latest| latest - self.span_ms)
    }

    /// The panes from the oldest that has not expired to the current one.
    pub fn span(&self, clock_ms: i64) -> PaneRange {
        let now = self.now_ms(clock_ms);
        self.pane_of(now - self.span_ms)..self.pane_of(now) + 1
    }

    /// How far ahead of the clock an event may be. Under the server's clock such events create
    /// extra panes, so a short step lowers the limit.
    fn ahead_ms(&self) -> i64 {
        match self.clock {
            Clock::Server => MAX_AHEAD_MS.min(self.step_ms * MAX_PANES as i64),
            Clock::Event => MAX_AHEAD_MS,
        }
    }

    /// The time given to an event that has none of its own.
    fn arrival_ms(&self, clock_ms: i64) -> i64 {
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

    /// Applies a checked batch. Consecutive events that fall in the same pane are applied together.
    pub fn apply(&mut self, batch: &Batch, clock_ms: i64, shape: &Shape) -> Applied {
        let arrival_ms = self.arrival_ms(clock_ms);
        if self.clock == Clock::Server {
            self.move_to(arrival_ms);
        }
        let time_at = |at: usize| time_of(batch, at).unwrap_or(arrival_ms);
        let next_event = |from: usize| (from..batch.len()).find(|&at| batch.weight(at) != 0);
        let mut applied = Applied::default();
        let mut start = 0;
        while let Some(first) = next_event(start) {
            let time = time_at(first);
            start = first + 1;
            if self.history.leap.is_some()
                && self.resolve_leap(time, next_event(start).map(time_at))
            {
                // If the event with the wrong time came in this batch, it is reported as late, like
                // any event that was left out.
                applied.late += u64::from(std::mem::take(&mut applied.leapt));
                applied.undid_leap = true;
            }
            let oldest = self.oldest_ms();
            if time < oldest {
                self.history.forgotten.add(Forgotten::late(batch.weight(first)));
                applied.late += 1;
                continue;
            }
            let index = self.pane_of(time);
            let pane_start = self.start_ms(index);
            let same_pane = pane_start.max(oldest)..pane_start + self.step_ms;
            let mut newest = time;
            if batch.times_ms().is_empty() {
                start = batch.len();
            }
            while start < batch.len()
                && batch.weight(start) != 0
                && same_pane.contains(&time_at(start))
            {
                newest = newest.max(time_at(start));
                start += 1;
            }
            if self.clock == Clock::Event {
                let may_be_stray = start == first + 1 && shape.rules.can_undo_leaps();
                applied.leapt |= self.follow_event(time, newest, may_be_stray);
            }
            let shape = shape.of_pane(index);
            let part = self.part_mut(index, (newest - pane_start).unsigned_abs(), &shape);
            let in_pane = part.apply(batch, first..start, &shape);
            applied.inserted += in_pane.inserted;
            applied.deleted += in_pane.deleted;
        }
        if applied.deleted > 0 {
            applied.excess_deletes = self.count_excess_deletes(clock_ms).min(applied.deleted);
        }
        applied
    }

    /// Advances an event clock for consecutive events in one pane. Returns whether that expires all
    /// other panes.
    fn follow_event(&mut self, time_ms: i64, newest_ms: i64, may_be_stray: bool) -> bool {
        let leaps_from = self.latest_ms.filter(|latest| latest + self.span_ms < time_ms);
        match leaps_from {
            Some(from_ms) if may_be_stray => {
                self.history.leap = Some(Leap { from_ms, is_doubted: false });
                self.latest_ms = Some(newest_ms);
            }
            _ => self.move_to(newest_ms),
        }
        leaps_from.is_some()
    }

    /// Weighs an event as evidence about a pending leap. One event near the new "now" confirms the
    /// leap, and two near the old "now" undo it. Returns whether it was undone.
    fn resolve_leap(&mut self, time_ms: i64, next_ms: Option<i64>) -> bool {
        let Some(leap) = self.history.leap else { return false };
        let oldest = self.oldest_ms();
        let is_near_old = |time_ms: i64| {
            time_ms.abs_diff(leap.from_ms) <= self.span_ms.unsigned_abs() && time_ms < oldest
        };
        if time_ms >= oldest {
            self.confirm_leap();
        } else if is_near_old(time_ms) && (leap.is_doubted || next_ms.is_some_and(is_near_old)) {
            let last = self.pane_of(leap.from_ms);
            if let Some(leap_pane) = self.panes.pop_if(|pane| pane.index > last) {
                self.history
                    .forgotten
                    .add(Forgotten { before_pane: None, ..leap_pane.as_forgotten() });
                self.panes.shrink_to_fit();
            }
            (self.latest_ms, self.history.leap) = (Some(leap.from_ms), None);
            return true;
        } else if is_near_old(time_ms) {
            self.history.leap = Some(Leap { is_doubted: true, ..leap });
        }
        false
    }

    fn confirm_leap(&mut self) {
        if self.history.leap.take().is_some() {
            self.forget_expired();
        }
    }

    /// Records and returns any new excess deletes. A delete may cancel an insert that has expired,
    /// so deletes count as excess only when they exceed everything that was ever inserted.
    fn count_excess_deletes(&mut self, clock_ms: i64) -> u64 {
        let mut ever = self.history.forgotten;
        ever.add(self.history.missing);
        self.panes.iter().for_each(|pane| ever.add(pane.as_forgotten()));
        let excess =
            ever.deleted.saturating_sub(ever.inserted.saturating_add(self.history.excess_deletes));
        if excess > 0 {
            self.history.excess_deletes += excess;
            self.history.last_excess_pane = self.span(clock_ms).end - 1;
        }
        excess
    }

    fn part_mut(&mut self, index: i64, newest_offset_ms: u64, shape: &Shape) -> &mut Part {
        let at = self.panes.binary_search_by_key(&index, |pane| pane.index).unwrap_or_else(|at| {
            let part = Arc::new(Part { newest_offset_ms, ..Part::new(self.algorithm, shape) });
            self.panes.reserve_exact(1);
            self.panes.insert(at, Pane { index, part });
            at
        });
        let part = Arc::make_mut(&mut self.panes[at].part);
        part.newest_offset_ms = part.newest_offset_ms.max(newest_offset_ms);
        part
    }

    fn move_to(&mut self, now_ms: i64) {
        if self.latest_ms < Some(now_ms) {
            self.latest_ms = Some(now_ms);
            self.forget_expired();
        }
    }

    fn forget_expired(&mut self) {
        let oldest = self.pane_of(self.oldest_ms());
        if self.panes.first().is_some_and(|pane| pane.index < oldest) {
            let expired = self.panes.partition_point(|pane| pane.index < oldest);
            self.panes
                .drain(..expired)
                .for_each(|pane| self.history.forgotten.add(pane.as_forgotten()));
            self.panes.shrink_to_fit();
        }
    }

    /// Frees expired panes. "Now" moves only as far as the last expiry, so the result depends
    /// little on when this is called.
    pub fn advance(&mut self, clock_ms: i64) {
        while let Some(expiry) = self.next_expiry_ms().filter(|&at| at <= clamp_time(clock_ms)) {
            self.move_to(expiry);
        }
    }

    /// Whether the window follows the server's clock, and its "now" is far ahead of that clock.
    pub fn is_ahead_of(&self, clock_ms: i64) -> bool {
        self.clock == Clock::Server && self.latest_ms > Some(clamp_time(clock_ms) + MAX_AHEAD_MS)
    }

    /// Moves "now" back to the clock, and shifts every pane with it.
    pub fn rewind(&mut self, clock_ms: i64) {
        let Some(latest_ms) = self.latest_ms.filter(|_| self.is_ahead_of(clock_ms)) else { return };
        let now_ms = clamp_time(clock_ms);
        // The new "now" may lie earlier in its pane than the old one did. Shift further if that
        // would leave a pane too far ahead of it.
        let beyond =
            self.panes.last().map_or(0, |last| last.index - self.pane_of(now_ms + self.ahead_ms()));
        let back = (self.pane_of(latest_ms) - self.pane_of(now_ms)).max(beyond);
        let history = &mut self.history;
        let marks =
            history.forgotten.before_pane.iter_mut().chain(&mut history.missing.before_pane);
        for index in self.panes.iter_mut().map(|pane| &mut pane.index).chain(marks) {
            *index = index.saturating_sub(back);
        }
        self.latest_ms = Some(now_ms);
        self.forget_expired();
    }

    /// A copy with every pane merged into another shape. Unlike a merge, it does not confirm a
    /// pending leap.
    pub fn resized(&self, shape: &Shape) -> Self {
        let mut resized = self.share();
        for pane in &mut resized.panes {
            let shape = shape.of_pane(pane.index);
            let newest_offset_ms = pane.part.newest_offset_ms;
            let mut part = Part { newest_offset_ms, ..Part::new(self.algorithm, &shape) };
            part.merge(&pane.part, &shape);
            pane.part = Arc::new(part);
        }
        resized
    }

    /// The caller has checked that the algorithms and steps match, and that the totals do not
    /// overflow.
    pub fn merge(&mut self, other: &Self, shape: &Shape) {
        let Some(latest) = self.latest_ms.max(other.latest_ms) else { return };
        self.confirm_leap();
        self.move_to(latest);
        let oldest = self.pane_of(self.oldest_ms());
        for lost in [other.history.forgotten, other.history.missing] {
            let may_be_in_span = lost.before_pane > Some(oldest);
            if may_be_in_span { &mut self.history.missing } else { &mut self.history.forgotten }
                .add(lost);
        }
        if other.history.excess_deletes > 0 {
            let history = &mut self.history;
            history.excess_deletes =
                history.excess_deletes.saturating_add(other.history.excess_deletes);
            history.last_excess_pane = history.last_excess_pane.max(other.history.last_excess_pane);
        }
        for pane in &other.panes {
            if pane.index < oldest {
                self.history.forgotten.add(pane.as_forgotten());
                continue;
            }
            let shape = shape.of_pane(pane.index);
            self.part_mut(pane.index, pane.part.newest_offset_ms, &shape).merge(&pane.part, &shape);
        }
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
        let is_after_leap =
            |pane: &&Pane| leap_from_ms.is_some_and(|from| pane.index > self.pane_of(from));
        ensure(panes.iter().filter(is_after_leap).count() <= 1, "its leap has several panes")?;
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
