//! Reading a sketch: the parts that a range covers, taken as one.

use super::answer::{Answer, Overview, Row};
use super::question::{Mode, Question, Threshold};
use super::tally::{Signed, Tally};
use crate::sketch::algorithm::{Estimate, Rows, Summary};
use crate::sketch::error::Error;
use crate::sketch::state::{PaneRange, Part, Parts, Range, Sketch, Window};
use crate::sketch::table::Item;

/// Some parts of one sketch.
pub(crate) struct View<'a> {
    pub parts: Vec<&'a Part>,
    pub overview: Overview,
    unbiased: bool,
}

impl<'a> View<'a> {
    fn new(parts: Vec<&'a Part>, sketch: &Sketch, covered_ms: Option<(i64, i64)>) -> Self {
        let shape = &sketch.shape;
        let sum = |of: fn(&Part) -> u64| parts.iter().map(|part| of(part)).sum::<u64>();
        let inserted = sum(|part| part.inserted);
        let overview = Overview {
            weight: inserted,
            total: inserted.saturating_sub(sum(|part| part.deleted - part.excess_deletes)),
            max_error: sum(|part| part.summaries().map(Summary::max_error).sum()).min(inserted),
            gate: sum(|part| part.main.gate()),
            failure_chance: shape.failure_chance(),
            covered_ms,
            warnings: sketch.warning_flags(),
        };
        Self { parts, overview, unbiased: shape.properties.is_unbiased }
    }

    pub fn of_panes(window: &'a Window, panes: &PaneRange, sketch: &Sketch) -> Self {
        let covered_ms = (panes.start * window.step_ms(), panes.end * window.step_ms());
        Self::new(window.parts(panes), sketch, Some(covered_ms))
    }

    pub fn stop(&self, sum: Signed) -> Estimate {
        sum.stopped(self.unbiased)
    }

    pub fn estimate(&self, item: Item<'_>) -> Estimate {
        self.stop(self.parts.iter().fold(Signed::default(), |sum, part| {
            let deletes = part.deletes.as_ref().map(|deletes| Signed::of(deletes.estimate(item)));
            let inserts = Signed::of(part.main.estimate(item));
            sum.plus(inserts).plus(deletes.unwrap_or_default().negated())
        }))
    }

    /// A row for every item that some part tracks among its inserts.
    pub fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        // Panes mostly share their hot items and differ in their cold ones.
        tally.reserve(self.parts.iter().map(|part| part.main.tracked()).sum::<usize>() / 2);
        for part in &self.parts {
            tally.add_summary(&part.main);
        }
        for deletes in self.parts.iter().filter_map(|part| part.deletes.as_deref()) {
            tally.subtract_summary(deletes);
        }
        tally
    }

    /// Hands `read` every tracked item.
    pub fn with_rows<T>(&self, read: impl FnOnce(Rows<'_, '_>) -> T) -> T {
        match self.parts[..] {
            [Part { main, deletes: None, .. }] => main.with_rows(read),
            _ => read(&mut self.tally().rows().map(|(item, sum)| (item, self.stop(sum)))),
        }
    }
}

impl Sketch {
    /// Everything that has not expired.
    pub(crate) fn whole_view(&self, now_ms: i64) -> View<'_> {
        match &self.parts {
            Parts::Plain(part) => View::new(vec![part], self, None),
            Parts::Windowed(window) => {
                View::of_panes(window, &window.cover(Range::default(), now_ms), self)
            }
        }
    }

    pub(crate) fn view(&self, range: Range, now_ms: i64) -> Result<View<'_>, Error> {
        if range == Range::default() {
            return Ok(self.whole_view(now_ms));
        }
        range.check()?;
        let window = self.window("last, from and to need")?;
        Ok(View::of_panes(window, &window.cover(range, now_ms), self))
    }

    pub(crate) fn window(&self, who_needs: &str) -> Result<&Window, Error> {
        match &self.parts {
            Parts::Windowed(window) => Ok(window),
            Parts::Plain(_) => Err(Error::query(format!(
                "{who_needs} a sketch with a window; create one whose spec has `window`"
            ))),
        }
    }

    /// How many summaries of inserts a read may have to ask.
    pub(crate) fn part_count(&self) -> usize {
        match &self.parts {
            Parts::Plain(_) => 1,
            Parts::Windowed(window) => window.panes().len(),
        }
    }

    /// Answers a question. Only a window reads `now_ms` or takes a range.
    pub fn answer(&self, question: &Question, range: Range, now_ms: i64) -> Result<Answer, Error> {
        question.check()?;
        let view = self.view(range, now_ms)?;
        let overview = &view.overview;
        Ok(match *question {
            Question::Query { ref items } => overview.query(items, |item| view.estimate(item)),
            Question::TopK { k, rank } => view.with_rows(|rows| overview.top_k(rows, k, rank)),
            Question::HeavyHitters { threshold, mode } => {
                view.with_rows(|rows| overview.heavy_hitters(rows, threshold, mode))
            }
        })
    }

    /// One item's count and interval. A window answers as of its last write.
    pub fn estimate(&self, item: &str) -> Row {
        let view = self.whole_view(i64::MIN);
        let estimate = view.estimate(Item::new(item.as_bytes()));
        view.overview.row(item.as_bytes(), estimate, estimate.lower == estimate.upper)
    }

    /// The `k` items of highest count. A window answers as of its last write.
    pub fn top_k(&self, k: usize) -> Result<Answer, Error> {
        self.answer(&Question::top(k), Range::default(), i64::MIN)
    }

    /// Every tracked item that may have `share` of the total. A window answers as of its last write.
    pub fn heavy_hitters(&self, share: f64) -> Result<Answer, Error> {
        let threshold = Threshold::Share(share);
        let question = Question::HeavyHitters { threshold, mode: Mode::NoFalseNegatives };
        self.answer(&question, Range::default(), i64::MIN)
    }
}
