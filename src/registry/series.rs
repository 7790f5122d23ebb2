//! Which sketches have series on the metrics page, and their values.
//!
//! Places are capped and go to the first sketches written, so a scrape costs
//! the same however many sketches there are. Sketches whose spec has `metrics`
//! draw on a cap of their own.

use std::sync::Arc;

use super::Registry;
use super::budget::{Pool, Reservation};
use super::slot::{Slot, State};
use super::work;
use crate::error::Result;
use crate::sketch::{Question, Range, Rank, Row, Sketch, Stats};

/// One sample with its labels, before it is text.
const SAMPLE_BYTES: usize = 400;

#[derive(Debug)]
pub(crate) struct Series {
    pub(crate) name: Arc<str>,
    pub(crate) stats: Stats,
    /// Weight inserted and deleted since the sketch got its place.
    pub(crate) weights: [f64; 2],
    pub(crate) top_items: Vec<Row>,
}

impl Registry {
    pub(super) fn place_series(&self, slot: &Arc<Slot>, state: &mut State) {
        let wanted = state.contents.sketch.as_ref().map(|sketch| match sketch.spec().metrics {
            Some(_) => Pool::TopSeries,
            None => Pool::Series,
        });
        let held = state.series.as_ref().map(|place| place.pool());
        if wanted == held {
            return;
        }
        state.series = wanted.and_then(|pool| self.budget.one_if_free(pool));
        state.weights = [0.0; 2];
        if state.series.is_some() {
            self.with_series.lock().insert(slot.name.clone(), slot.clone());
        } else if held.is_some() {
            self.with_series.lock().remove(&slot.name);
        }
    }

    pub(super) fn count_weights(&self, state: &mut State, weights: [u64; 2]) {
        let add = |sums: &mut [f64; 2]| *sums = [0, 1].map(|op| sums[op] + weights[op] as f64);
        match state.series {
            Some(_) => add(&mut state.weights),
            None => add(&mut self.budget.other_weights.lock()),
        }
    }

    /// Grows `memory` by what the series and their metrics will take.
    pub(crate) async fn series(
        &self,
        is_visible: impl Fn(&str) -> bool,
        memory: &mut Reservation,
    ) -> Result<Vec<Series>> {
        let slots: Vec<_> = self.with_series.lock().values().cloned().collect();
        let mut series = Vec::new();
        for slot in slots.iter().filter(|slot| is_visible(&slot.name)) {
            let state = slot.state.read().await;
            let now_ms = self.now_ms();
            let Some(sketch) = state.contents.visible(now_ms) else { continue };
            let cost = if sketch.spec().metrics.is_some() {
                sketch.memory_bytes()
            } else {
                sketch.stats_cost()
            };
            let _workspace = self.budget.workspace(cost)?;
            let read = || (top_items(sketch, now_ms).unwrap_or_default(), sketch.stats(now_ms));
            let (top_items, stats) = work::run(cost, read).await;
            let text_bytes: usize = top_items.iter().map(|row| 2 * row.item.len()).sum();
            memory.grow(text_bytes + (top_items.len() + 9) * (SAMPLE_BYTES + slot.name.len()))?;
            let name = slot.name.clone();
            series.push(Series { name, stats, weights: state.weights, top_items });
        }
        Ok(series)
    }
}

fn top_items(sketch: &Sketch, now_ms: i64) -> Option<Vec<Row>> {
    let metrics = sketch.spec().metrics.as_ref()?;
    let question = Question::TopK { k: metrics.top_k(), rank: Rank::Count };
    let mut answer = sketch.answer(&question, Range::default(), now_ms).ok()?;
    let least = metrics.min_share() * answer.total as f64;
    answer.items.retain(|row| row.count as f64 >= least);
    Some(answer.items)
}
