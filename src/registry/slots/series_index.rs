//! The sketches that have series of their own on the metrics page.
//!
//! Their number is capped, so a scrape costs the same however many sketches there are.
//! Sketches whose spec has `metrics` have a separate cap.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::slot::{Slot, SlotState};
use crate::limits::{Budget, Pool};
use crate::registry::messages::SharedSeries;
use crate::registry::reading_cache::ReadingCache;

/// A slot that has series, and their latest values.
pub(crate) struct SeriesSlot {
    pub(crate) slot: Arc<Slot>,
    pub(crate) values: ReadingCache<SharedSeries>,
}

#[derive(Default)]
pub(crate) struct SeriesIndex(Mutex<BTreeMap<Arc<str>, Arc<SeriesSlot>>>);

impl SeriesIndex {
    pub(crate) fn all(&self) -> Vec<Arc<SeriesSlot>> {
        self.0.lock().values().cloned().collect()
    }

    /// Gives series to the first sketches that are written, until the cap is reached.
    pub(super) fn update(&self, budget: &Arc<Budget>, slot: &Arc<Slot>, state: &mut SlotState) {
        let wanted = state.stored.sketch.as_ref().map(|sketch| match sketch.spec().metrics {
            Some(_) => Pool::TopSeries,
            None => Pool::Series,
        });
        let held = state.series.as_ref().map(|reservation| reservation.pool());
        if wanted == held {
            return;
        }
        state.series = wanted.and_then(|pool| budget.one_if_free(pool));
        state.weights = [0.0; 3];
        if state.series.is_some() {
            let entry = SeriesSlot { slot: slot.clone(), values: ReadingCache::default() };
            self.0.lock().insert(slot.name.clone(), Arc::new(entry));
        } else if held.is_some() {
            self.0.lock().remove(&slot.name);
        }
    }
}
