//! The registry: its slots by name, and what each of them is charged for.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use dashmap::DashMap;
use parking_lot::{Mutex, RwLock};

use super::cache::PaneCache;
use super::clock::Clock;
use super::keys::HORIZON_MS;
use super::log::Log;
use super::series::SeriesPlace;
use super::slot::{OVERHEAD_BYTES, Slot, SlotState};
use super::uploads::Uploads;
use crate::limits::{Budget, Pool};
use crate::sketch::StoredFormat;

pub(crate) struct Registry {
    pub(super) slots: DashMap<Arc<str>, Arc<Slot>>,
    /// The same slots in name order, for listing and prefixes.
    pub(super) index: RwLock<BTreeMap<Arc<str>, Arc<Slot>>>,
    pub(super) with_series: Mutex<BTreeMap<Arc<str>, Arc<SeriesPlace>>>,
    /// When the sweep next looks at each name. That may be before the name is due, but not after.
    pub(super) schedule: Mutex<BTreeSet<(i64, Arc<str>)>>,
    /// Unset while recovering, and for good when nothing is stored.
    pub(super) log: OnceLock<Arc<dyn Log>>,
    pub(super) budget: Arc<Budget>,
    /// The version of the quotas that every slot is charged under.
    pub(super) quota_version: AtomicU64,
    pub(super) pane_cache: PaneCache,
    pub(super) uploads: Uploads,
    pub(super) key_horizon_ms: i64,
    /// The memory of all its contents.
    memory_bytes: AtomicUsize,
    /// While loading: the most that the contents of the whole process may take.
    pub(super) load_limit_bytes: AtomicUsize,
    clock: Clock,
}

/// What all the registries of a process share.
#[derive(Clone)]
pub(crate) struct Environment {
    pub(crate) budget: Arc<Budget>,
    pub(crate) clock: Clock,
    pub(crate) key_horizon_ms: i64,
}

impl Environment {
    /// For reading stored data without serving it.
    pub(crate) fn offline(max_memory: usize) -> Self {
        Self {
            budget: Budget::new(max_memory, usize::MAX, 0),
            clock: Arc::new(|| 0),
            key_horizon_ms: HORIZON_MS,
        }
    }
}

impl Registry {
    pub(crate) fn new(Environment { budget, clock, key_horizon_ms }: Environment) -> Arc<Self> {
        Arc::new(Self {
            slots: DashMap::new(),
            index: RwLock::default(),
            with_series: Mutex::default(),
            schedule: Mutex::default(),
            log: OnceLock::new(),
            quota_version: budget.quotas.version().into(),
            pane_cache: PaneCache::default(),
            uploads: Uploads::default(),
            key_horizon_ms,
            memory_bytes: AtomicUsize::new(0),
            load_limit_bytes: AtomicUsize::new(usize::MAX),
            budget,
            clock,
        })
    }

    /// From now on a write is saved in `log` before it is applied.
    pub(crate) fn attach(&self, log: Arc<dyn Log>) {
        self.log.get_or_init(|| log);
    }

    pub(super) fn now_ms(&self) -> i64 {
        (self.clock)()
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        self.memory_bytes.load(Relaxed) as u64
    }

    pub(crate) fn limit_loading(&self, bytes: usize) {
        self.load_limit_bytes.store(bytes, Relaxed);
    }

    pub(crate) fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// The newest format that a command may have.
    pub(super) fn format(&self) -> StoredFormat {
        self.log.get().map_or(StoredFormat::NEWEST, |log| log.format())
    }

    pub(crate) fn holds(&self, name: &str) -> bool {
        self.slots.contains_key(name)
    }

    pub(super) fn slot(&self, name: &str) -> Option<Arc<Slot>> {
        self.slots.get(name).map(|slot| slot.clone())
    }

    pub(super) fn slot_for(&self, name: &str) -> Arc<Slot> {
        if let Some(slot) = self.slot(name) {
            return slot;
        }
        // The index's lock keeps the two maps in step.
        let mut index = self.index.write();
        let slot = index.entry(name.into());
        let slot = slot.or_insert_with_key(|name| Arc::new(Slot::new(name.clone(), &self.budget)));
        self.slots.insert(slot.name.clone(), slot.clone());
        slot.clone()
    }

    pub(super) fn remove(&self, name: &str) {
        let mut index = self.index.write();
        index.remove(name);
        self.slots.remove(name);
    }

    /// Updates the budget and the schedule after a slot's contents have changed.
    pub(super) fn account(&self, slot: &Arc<Slot>, state: &mut SlotState) {
        let overhead = if state.contents.is_empty() { 0 } else { OVERHEAD_BYTES };
        let (before, bytes) = (state.memory.amount(), state.contents.memory_bytes() + overhead);
        if bytes != before {
            self.memory_bytes.fetch_add(bytes.wrapping_sub(before), Relaxed);
            state.memory.force(bytes);
        }
        state.place.force(usize::from(state.contents.sketch.is_some()));
        state.quota.force(state.usage());
        self.place_series(slot, state);
        // Every write restarts the sketch's ttl. The sweep finds that out for itself, so a write
        // takes the schedule's lock only if the name has become due sooner.
        let due_ms = state.contents.due_ms();
        if due_ms.zip(state.scheduled_ms).is_none_or(|(due, scheduled)| due < scheduled) {
            self.reschedule(slot, state, due_ms);
        }
    }

    /// Series go to the first sketches written, until their cap is reached.
    fn place_series(&self, slot: &Arc<Slot>, state: &mut SlotState) {
        let wanted = state.contents.sketch.as_ref().map(|sketch| match sketch.spec().metrics {
            Some(_) => Pool::TopSeries,
            None => Pool::Series,
        });
        let held = state.series.as_ref().map(|place| place.pool());
        if wanted == held {
            return;
        }
        state.series = wanted.and_then(|pool| self.budget.one_if_free(pool));
        state.weights = [0.0; 3];
        if state.series.is_some() {
            self.with_series
                .lock()
                .insert(slot.name.clone(), Arc::new(SeriesPlace::new(slot.clone())));
        } else if held.is_some() {
            self.with_series.lock().remove(&slot.name);
        }
    }

    pub(super) fn count_weights(&self, state: &mut SlotState, weights: [u64; 3]) {
        let add = |sums: &mut [f64; 3]| *sums = [0, 1, 2].map(|op| sums[op] + weights[op] as f64);
        match state.series {
            Some(_) => add(&mut state.weights),
            None => add(&mut self.budget.other_weights.lock()),
        }
    }

    pub(super) fn reschedule(&self, slot: &Slot, state: &mut SlotState, due_ms: Option<i64>) {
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
