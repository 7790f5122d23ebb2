//! The values of the sketches that have series on the metrics page.
//!
//! Their number is capped, so a scrape costs the same however many sketches there are.
//! Sketches whose spec has `metrics` have a separate cap.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use super::inspect::{Inspection, Subject};
use super::slot::{Slot, SlotState};
use super::slots::Registry;
use crate::error::{Code, Result};
use crate::limits::blocking::LIGHT_BYTES;
use crate::limits::{Counted, Incident};
use crate::sketch::{Question, Range, Row, Sketch, Stats, Warnings, Workspace, row_bytes};

/// After this long, a sketch that is still being read is given its previous values.
const SCRAPE_PATIENCE: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(crate) struct Series {
    pub(crate) name: String,
    pub(crate) stats: Stats,
    pub(crate) warnings: Warnings,
    /// Weight inserted, deleted and excess since the sketch got its series.
    pub(crate) weights: [f64; 3],
    pub(crate) top_items: Vec<Row>,
}

pub(crate) type SharedSeries = Arc<Counted<Series>>;

/// A sketch that has series, and what its last reading gave.
#[derive(Debug)]
pub(super) struct SeriesPlace {
    slot: Arc<Slot>,
    values: Mutex<Option<SharedSeries>>,
    /// Held while it is being read, so that slow readings do not pile up.
    reading: Semaphore,
}

impl SeriesPlace {
    pub(super) fn new(slot: Arc<Slot>) -> Self {
        Self { slot, values: Mutex::default(), reading: Semaphore::new(1) }
    }
}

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
            let least = metrics.min_share() * answer.total as f64;
            top_items = answer.items;
            top_items.retain(|row| row.count as f64 >= least);
        }
        let (stats, warnings) = (sketch.stats_in(workspace, now_ms), sketch.warning_set(now_ms));
        Ok(Series { name: name.into(), stats, warnings, weights, top_items })
    }

    fn output_bytes(series: &Series) -> usize {
        series.top_items.iter().map(|row| row_bytes(row.item.len())).sum()
    }
}

/// The readings of one scrape, some of which may still be under way.
pub(crate) struct Readings {
    registry: Arc<Registry>,
    /// Each with its task, unless it was read at once.
    sketches: Vec<(Arc<SeriesPlace>, Option<JoinHandle<()>>)>,
}

impl Readings {
    pub(crate) fn deadline() -> Instant {
        Instant::now() + SCRAPE_PATIENCE
    }

    pub(crate) async fn finish(self, deadline: Instant) -> Vec<SharedSeries> {
        let mut series = Vec::new();
        for (place, task) in self.sketches {
            let has_values = place.values.lock().is_some();
            if let Some(task) = task {
                if !has_values {
                    let _ = task.await;
                } else if timeout_at(deadline, task).await.is_err() {
                    self.registry
                        .budget
                        .incidents
                        .report(Incident::StaleSeries, Some(&place.slot.name));
                }
            }
            series.extend(place.values.lock().clone());
        }
        series
    }
}

impl Registry {
    /// Reads the small and idle sketches at once, and each of the others in a task.
    pub(crate) async fn start_readings(
        self: &Arc<Self>,
        is_visible: impl Fn(&str) -> bool,
    ) -> Readings {
        let places: Vec<_> = self.with_series.lock().values().cloned().collect();
        let mut sketches = Vec::new();
        for place in places.into_iter().filter(|it| is_visible(&it.slot.name)) {
            let cost = |state: &SlotState| {
                state.contents.sketch.as_ref().map_or(0, |it| ReadSeries.cost(state, it))
            };
            let is_quick =
                place.slot.state.try_read().is_ok_and(|state| cost(&state) <= LIGHT_BYTES);
            let reading = self.clone().read_series(place.clone());
            let task = if is_quick && place.reading.available_permits() > 0 {
                reading.await;
                None
            } else {
                Some(tokio::spawn(reading))
            };
            sketches.push((place, task));
        }
        Readings { registry: self.clone(), sketches }
    }

    async fn read_series(self: Arc<Self>, place: Arc<SeriesPlace>) {
        let slot = &place.slot;
        let Ok(_turn) = place.reading.try_acquire() else {
            // The reading that is under way will do.
            drop(place.reading.acquire().await);
            return;
        };
        match self.inspect(slot, &ReadSeries).await {
            Ok(series) => *place.values.lock() = Some(Arc::new(series)),
            Err(error) if error.code == Code::SketchNotFound => *place.values.lock() = None,
            Err(_) => self.budget.incidents.report(Incident::StaleSeries, Some(&slot.name)),
        }
    }
}
