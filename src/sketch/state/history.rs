//! What a window knows of the events that it no longer holds.

use crate::proto;
use crate::sketch::batch::MAX_TOTAL;

/// Weight that a window does not hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Forgotten {
    /// All of it that was ever counted was in panes before this one.
    pub before_pane: Option<i64>,
    pub inserted: u64,
    pub deleted: u64,
}

impl Forgotten {
    /// An event that was never counted.
    pub fn late(weight: i64) -> Self {
        let (inserted, deleted) = (weight.max(0).unsigned_abs(), weight.min(0).unsigned_abs());
        Self { before_pane: None, inserted, deleted }
    }

    pub fn add(&mut self, other: Self) {
        self.before_pane = self.before_pane.max(other.before_pane);
        self.inserted = self.inserted.saturating_add(other.inserted).min(MAX_TOTAL);
        self.deleted = self.deleted.saturating_add(other.deleted).min(MAX_TOTAL);
    }

    fn save(self) -> Option<proto::Forgotten> {
        let Self { before_pane, inserted, deleted } = self;
        (self != Self::default()).then_some(proto::Forgotten { before_pane, inserted, deleted })
    }

    fn load(stored: Option<proto::Forgotten>) -> Self {
        let proto::Forgotten { before_pane, inserted, deleted } = stored.unwrap_or_default();
        Self { before_pane, inserted: inserted.min(MAX_TOTAL), deleted: deleted.min(MAX_TOTAL) }
    }
}

/// One event has taken an event clock beyond its whole span. The panes that this expired are
/// kept out of sight until another event agrees with it, in case its time was wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Leap {
    pub from_ms: i64,
    /// Whether one event has since been late that the earlier "now" would have taken.
    pub is_doubted: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct History {
    /// Its own expired panes and late events.
    pub forgotten: Forgotten,
    /// What windows that were merged into it had forgotten. That may lie inside its span.
    pub missing: Forgotten,
    /// Deleted weight beyond all that was ever inserted, and the last pane that had any.
    pub excess_deletes: u64,
    pub last_excess_pane: i64,
    pub leap: Option<Leap>,
}

impl History {
    pub fn save(&self) -> proto::WindowHistory {
        proto::WindowHistory {
            forgotten: self.forgotten.save(),
            missing: self.missing.save(),
            excess_deletes: self.excess_deletes,
            last_excess_pane: self.last_excess_pane,
            leap_from_ms: self.leap.map(|leap| leap.from_ms),
            leap_is_doubted: self.leap.is_some_and(|leap| leap.is_doubted),
        }
    }

    pub fn load(stored: proto::WindowHistory) -> Self {
        Self {
            forgotten: Forgotten::load(stored.forgotten),
            missing: Forgotten::load(stored.missing),
            excess_deletes: stored.excess_deletes,
            last_excess_pane: stored.last_excess_pane,
            leap: stored
                .leap_from_ms
                .map(|from_ms| Leap { from_ms, is_doubted: stored.leap_is_doubted }),
        }
    }
}
