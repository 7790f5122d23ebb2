//! Every change to a window: events, the passing of time, merges, and undoing a wrong time.

use std::sync::Arc;

use super::history::{Forgotten, Leap};
use super::part::{Applied, Part};
use super::window::{MAX_AHEAD_MS, Pane, Window, clamp_time, time_of};
use crate::sketch::algorithm::Shape;
use crate::sketch::batch::Batch;
use crate::sketch::format::StoredFormat;
use crate::sketch::spec::Clock;

impl Pane {
    fn as_forgotten(&self) -> Forgotten {
        let Part { inserted, deleted, .. } = *self.part;
        Forgotten { before_pane: Some(self.index + 1), inserted, deleted }
    }
}

impl Window {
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
                let may_be_stray = start == first + 1 && shape.rules > StoredFormat::V1;
                applied.leapt |= self.follow_event(time, newest, may_be_stray);
            }
            let shape = shape.of_pane(index);
            let part = self.part_mut(index, (newest - pane_start).unsigned_abs(), &shape);
            let run = part.apply(batch, first..start, &shape);
            applied.inserted += run.inserted;
            applied.deleted += run.deleted;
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
            if let Some(stray) = self.panes.pop_if(|pane| pane.index > last) {
                self.history.forgotten.add(Forgotten { before_pane: None, ..stray.as_forgotten() });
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
}
