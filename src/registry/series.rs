//! The values of the sketches that have series on the metrics page.
//!
//! Their number is capped, so a scrape costs the same however many sketches there are.
//! Sketches whose spec has `metrics` have a separate cap.

use std::sync::Arc;

use super::slots::Registry;
use crate::error::Result;
use crate::limits::{Reservation, blocking};
use crate::sketch::{Question, Range, Rank, Row, Sketch, Stats, Warnings};

/// One sample with its labels, before it is text.
const SAMPLE_BYTES: usize = 400;

#[derive(Debug)]
pub(crate) struct Series {
    pub(crate) name: Arc<str>,
    pub(crate) stats: Stats,
    pub(crate) warnings: Warnings,
    /// Weight inserted and deleted since the sketch got its series.
    pub(crate) weights: [f64; 2],
    pub(crate) top_items: Vec<Row>,
}

impl Registry {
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
            let (top_items, stats) = blocking::run(cost, read).await;
            let text_bytes: usize = top_items.iter().map(|row| 2 * row.item.len()).sum();
            memory.grow(text_bytes + (top_items.len() + 10) * (SAMPLE_BYTES + slot.name.len()))?;
            let name = slot.name.clone();
            series.push(Series {
                name,
                stats,
                warnings: sketch.warning_flags(),
                weights: state.weights,
                top_items,
            });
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
