//! Named sketches. A write is a command, and state is a deterministic fold over
//! commands: `admit` makes them, `lane` orders them, `state` applies them.

mod admit;
mod budget;
mod command;
mod keys;
mod lane;
mod log;
mod read;
mod recover;
mod series;
mod slot;
mod state;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
pub(crate) mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use dashmap::DashMap;
use futures_util::StreamExt;
use parking_lot::{Mutex, RwLock};

pub(crate) use self::admit::{Request, Write, Written};
pub(crate) use self::budget::{Budget, CountedBuffer, Pool, Reservation};
pub(crate) use self::keys::{Key, Outcome};
pub(crate) use self::log::{Entry, Epoch, Log, Ticket};
pub(crate) use self::read::{Description, ROW_BYTES, Read, Reply, Scan, Sum};
pub(crate) use self::series::Series;
use self::slot::{OVERHEAD_BYTES, Slot, State};
pub(crate) use self::state::Contents;

/// Tells the time in Unix milliseconds.
pub(crate) type Clock = Arc<dyn Fn() -> i64 + Send + Sync>;

pub(crate) fn system_clock() -> Clock {
    Arc::new(|| jiff::Timestamp::now().as_millisecond())
}

/// How many expiries a sweep has under way, so that they share syncs.
const SWEEP_WIDTH: usize = 256;

pub(crate) struct Registry {
    slots: DashMap<Arc<str>, Arc<Slot>>,
    /// The same slots in name order, for listing and prefixes.
    index: RwLock<BTreeMap<Arc<str>, Arc<Slot>>>,
    with_series: Mutex<BTreeMap<Arc<str>, Arc<Slot>>>,

    /// When to look at a name again: never later than it is due.
    schedule: Mutex<BTreeSet<(i64, Arc<str>)>>,
    /// Unset while recovering, and for good when nothing is stored.
    log: OnceLock<Arc<dyn Log>>,
    budget: Arc<Budget>,
    clock: Clock,
}

impl Registry {
    pub(crate) fn new(budget: Arc<Budget>, clock: Clock) -> Arc<Self> {
        Arc::new(Self {
            slots: DashMap::new(),
            index: RwLock::default(),
            with_series: Mutex::default(),

            schedule: Mutex::default(),
            log: OnceLock::new(),
            budget,
            clock,
        })
    }

    /// From now on a write is saved in `log` before it is applied.
    pub(crate) fn attach(&self, log: Arc<dyn Log>) {
        self.log.get_or_init(|| log);
    }

    /// Drops sketches past their ttl, and frees old panes and keys.
    pub(crate) async fn sweep(self: &Arc<Self>) {
        let now_ms = self.now_ms();
        let due: Vec<_> = {
            let schedule = self.schedule.lock();
            let due = schedule.iter().take_while(|(due_ms, _)| *due_ms <= now_ms);
            due.map(|(_, name)| name.clone()).collect()
        };
        let maintain = |name: Arc<str>| async move {
            let memory = self.budget.nothing(Pool::Requests);
            // If the log refuses, the name stays due and the next sweep tries again.
            let _ = self.write(&name, Request { write: Write::Maintain, key: None, memory }).await;
            if let Some(slot) = self.slots.get(&name).map(|slot| slot.clone()) {
                let mut state = slot.state.write().await;
                let due_ms = state.contents.due_ms();
                self.reschedule(&slot, &mut state, due_ms);
            }
        };
        futures_util::stream::iter(due).for_each_concurrent(SWEEP_WIDTH, maintain).await;
    }

    fn now_ms(&self) -> i64 {
        (self.clock)()
    }

    fn slot_for(&self, name: &str) -> Arc<Slot> {
        if let Some(slot) = self.slots.get(name) {
            return slot.clone();
        }
        // The index's lock keeps the two maps in step.
        let mut index = self.index.write();
        let slot = index.entry(name.into());
        let slot = slot.or_insert_with_key(|name| Arc::new(Slot::new(name.clone(), &self.budget)));
        self.slots.insert(slot.name.clone(), slot.clone());
        slot.clone()
    }

    fn remove(&self, name: &str) {
        let mut index = self.index.write();
        index.remove(name);
        self.slots.remove(name);
    }

    /// Brings the books up to date with a slot's new contents.
    fn account(&self, slot: &Arc<Slot>, state: &mut State) {
        let overhead = if state.contents.is_empty() { 0 } else { OVERHEAD_BYTES };
        state.memory.settle(state.contents.memory_bytes() + overhead);
        state.place.settle(usize::from(state.contents.sketch.is_some()));
        self.place_series(slot, state);
        // Every write puts a ttl off. Leaving that to the sweep spares writes the lock.
        let due_ms = state.contents.due_ms();
        if due_ms.zip(state.scheduled_ms).is_none_or(|(due, scheduled)| due < scheduled) {
            self.reschedule(slot, state, due_ms);
        }
    }

    fn reschedule(&self, slot: &Slot, state: &mut State, due_ms: Option<i64>) {
        if due_ms == state.scheduled_ms {
            return;
        }
        let mut schedule = self.schedule.lock();
        if let Some(before) = std::mem::replace(&mut state.scheduled_ms, due_ms) {
            schedule.remove(&(before, slot.name.clone()));
        }
        schedule.extend(due_ms.map(|due_ms| (due_ms, slot.name.clone())));
    }
}
