//! Sums of the older panes of windows that are being read, kept while memory can be spared.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::limits::{Budget, Pool, Reservation};
use crate::sketch::PaneSums;

/// This is longer than the usual time between scrapes, so a scraped window keeps its sums.
const IDLE_TIMEOUT: Duration = Duration::from_secs(150);

struct CachedSums {
    pane_version: u64,
    sums: Vec<Arc<PaneSums>>,
    last_used: Instant,
    _memory: Reservation,
}

#[derive(Default)]
pub(crate) struct PaneCache(Mutex<HashMap<Arc<str>, CachedSums>>);

impl PaneCache {
    pub(crate) fn get(&self, name: &str, pane_version: u64) -> Vec<Arc<PaneSums>> {
        match self.0.lock().get(name) {
            Some(cached) if cached.pane_version == pane_version => cached.sums.clone(),
            _ => Vec::new(),
        }
    }

    pub(crate) fn put(
        &self,
        budget: &Arc<Budget>,
        name: &Arc<str>,
        pane_version: u64,
        sums: Vec<Arc<PaneSums>>,
    ) {
        self.forget(name);
        let bytes = sums.iter().map(|it| it.memory_bytes()).sum();
        if budget.can_spare(bytes)
            && let Ok(_memory) = budget.reserve(Pool::Requests, bytes)
        {
            self.0.lock().insert(
                name.clone(),
                CachedSums { pane_version, sums, last_used: Instant::now(), _memory },
            );
        }
    }

    pub(crate) fn forget(&self, name: &str) {
        // Binding the entry frees it only after the lock is released.
        let _entry = self.0.lock().remove(name);
    }

    pub(crate) fn trim(&self, is_memory_short: bool) {
        let is_unwanted = |_: &Arc<str>, entry: &mut CachedSums| {
            is_memory_short || entry.last_used.elapsed() > IDLE_TIMEOUT
        };
        let _entries: Vec<_> = self.0.lock().extract_if(is_unwanted).collect();
    }
}
