//! Sums of the older panes of windows that are being read, kept while memory can be spared.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::limits::{Budget, Pool, Reservation};
use crate::sketch::PaneSums;

/// Longer than the usual time between scrapes.
const IDLE_TIMEOUT: Duration = Duration::from_secs(150);

struct Entry {
    lineage: u64,
    sums: Vec<Arc<PaneSums>>,
    used: Instant,
    _memory: Reservation,
}

#[derive(Default)]
pub(super) struct PaneCache(Mutex<HashMap<Arc<str>, Entry>>);

impl PaneCache {
    pub(super) fn get(&self, name: &str, lineage: u64) -> Vec<Arc<PaneSums>> {
        let entries = self.0.lock();
        entries
            .get(name)
            .filter(|it| it.lineage == lineage)
            .map(|it| it.sums.clone())
            .unwrap_or_default()
    }

    pub(super) fn put(
        &self,
        budget: &Arc<Budget>,
        name: &Arc<str>,
        lineage: u64,
        sums: Vec<Arc<PaneSums>>,
    ) {
        self.forget(name);
        let bytes = sums.iter().map(|it| it.memory_bytes()).sum();
        if budget.can_spare(bytes)
            && let Ok(_memory) = budget.reserve(Pool::Requests, bytes)
        {
            self.0
                .lock()
                .insert(name.clone(), Entry { lineage, sums, used: Instant::now(), _memory });
        }
    }

    pub(super) fn forget(&self, name: &str) {
        // It is freed after the lock is.
        let _entry = self.0.lock().remove(name);
    }

    pub(super) fn trim(&self, is_memory_short: bool) {
        let is_unwanted = |_: &Arc<str>, entry: &mut Entry| {
            is_memory_short || entry.used.elapsed() > IDLE_TIMEOUT
        };
        let _entries: Vec<_> = self.0.lock().extract_if(is_unwanted).collect();
    }
}
