//! When the sweep next visits each name. That may be before the name is due, but never after.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::slot::SlotState;

#[derive(Default)]
pub(crate) struct Schedule(Mutex<BTreeSet<(i64, Arc<str>)>>);

impl Schedule {
    pub(crate) fn due_names(&self, now_ms: i64) -> Vec<Arc<str>> {
        let visits = self.0.lock();
        let due = visits.iter().take_while(|(due_ms, _)| *due_ms <= now_ms);
        due.map(|(_, name)| name.clone()).collect()
    }

    /// Moves the visit to the time at which the name is due.
    pub(crate) fn update(&self, name: &Arc<str>, state: &mut SlotState) {
        self.set(name, state, state.stored.due_ms());
    }

    /// Like [`Self::update`], but never postpones a visit. Every write restarts the ttl, so every
    /// write would otherwise take the schedule's lock.
    pub(super) fn update_if_sooner(&self, name: &Arc<str>, state: &mut SlotState) {
        let due_ms = state.stored.due_ms();
        if due_ms.zip(state.scheduled_ms).is_none_or(|(due, scheduled)| due < scheduled) {
            self.set(name, state, due_ms);
        }
    }

    fn set(&self, name: &Arc<str>, state: &mut SlotState, due_ms: Option<i64>) {
        if due_ms == state.scheduled_ms {
            return;
        }
        let mut visits = self.0.lock();
        if let Some(before) = std::mem::replace(&mut state.scheduled_ms, due_ms) {
            visits.remove(&(before, name.clone()));
        }
        visits.extend(due_ms.map(|due_ms| (due_ms, name.clone())));
    }
}
