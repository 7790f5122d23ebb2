//! Reads the values of the sketches that have series on the metrics page.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::inspect::{Inspection, Subject, inspect};
use crate::error::{Code, Result};
use crate::limits::blocking::LIGHT_BYTES;
use crate::limits::{Budget, Incident};
use crate::registry::messages::{Series, SharedSeries};
use crate::registry::reading_cache::Reading;
use crate::registry::slots::{SeriesSlot, SlotState, SlotTable};
use crate::sketch::{Question, Range, Sketch, Workspace, row_bytes};

/// After this long, a scrape shows the previous values of a sketch that is still being read.
const SCRAPE_TIMEOUT: Duration = Duration::from_millis(20);

struct ReadSeries;

fn top_question(sketch: &Sketch) -> Option<Question> {
    sketch.spec().metrics.as_ref().map(|metrics| Question::top(metrics.top_k()))
}

impl Inspection for ReadSeries {
    type Context = [f64; 3];
    type Output = Series;

    fn cost(&self, _: &SlotState, sketch: &Sketch) -> usize {
        sketch.stats_cost() + top_question(sketch).map_or(0, |it| sketch.answer_cost(&it))
    }

    fn is_quick(&self, sketch: &Sketch) -> bool {
        sketch.answers_quickly(&Question::top(1))
    }

    fn context(&self, _: &str, state: &SlotState) -> [f64; 3] {
        state.weights
    }

    fn run(&self, subject: Subject<'_, [f64; 3]>, workspace: &mut Workspace<'_>) -> Result<Series> {
        let Subject { name, sketch, context: weights, now_ms } = subject;
        let mut top_items = Vec::new();
        if let Some((question, metrics)) = top_question(sketch).zip(sketch.spec().metrics.as_ref())
        {
            let range =
                metrics.last.as_ref().map_or_else(Range::default, |it| Range::last(it.ms()));
            let answer = sketch.answer_in(workspace, &question, range, now_ms)?;
            let min_count = metrics.min_share() * answer.total as f64;
            top_items = answer.items;
            top_items.retain(|row| row.count as f64 >= min_count);
        }
        let stats = sketch.stats_in(workspace, now_ms);
        let warnings = sketch.warning_set(now_ms);
        Ok(Series { name: name.into(), stats, warnings, weights, top_items })
    }

    fn output_bytes(series: &Series) -> usize {
        series.top_items.iter().map(|row| row_bytes(row.item.len())).sum()
    }
}

/// The readings of one scrape, some of which may still be under way.
pub(crate) struct SeriesReadings {
    budget: Arc<Budget>,
    by_name: Vec<(Arc<str>, Reading<SharedSeries>)>,
}

impl SeriesReadings {
    /// Reads the small and idle sketches at once, and each of the others in a task.
    pub(crate) async fn start(slots: &Arc<SlotTable>, is_visible: impl Fn(&str) -> bool) -> Self {
        let mut by_name = Vec::new();
        for entry in slots.series.all().into_iter().filter(|it| is_visible(&it.slot.name)) {
            let is_quick = entry.slot.state.try_read().is_ok_and(|state| {
                let sketch = state.stored.sketch.as_ref();
                sketch.is_none_or(|sketch| ReadSeries.cost(&state, sketch) <= LIGHT_BYTES)
            });
            let read = read_series(slots.clone(), entry.clone());
            let reading = if is_quick {
                entry.values.refresh_inline(read).await
            } else {
                entry.values.refresh(read)
            };
            by_name.push((entry.slot.name.clone(), reading));
        }
        Self { budget: slots.budget.clone(), by_name }
    }

    pub(crate) fn deadline() -> Instant {
        Instant::now() + SCRAPE_TIMEOUT
    }

    pub(crate) async fn finish(self, deadline: Instant) -> Vec<SharedSeries> {
        let mut series = Vec::new();
        for (name, reading) in self.by_name {
            let report = || self.budget.incidents.report(Incident::StaleSeries, Some(&name));
            series.extend(reading.finish(deadline, None, report).await);
        }
        series
    }
}

async fn read_series(slots: Arc<SlotTable>, entry: Arc<SeriesSlot>) -> Option<SharedSeries> {
    match inspect(&slots, &entry.slot, &ReadSeries).await {
        Ok(series) => Some(Arc::new(series)),
        Err(error) if error.code == Code::SketchNotFound => None,
        Err(_) => {
            slots.budget.incidents.report(Incident::StaleSeries, Some(&entry.slot.name));
            entry.values.latest()
        }
    }
}
