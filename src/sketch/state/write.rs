//! Changing a sketch: events, the passing of time, and merges.

use super::load::Load;
use super::part::{Applied, Part};
use super::sketch::{Parts, Sketch};
use crate::sketch::algorithm::Deletes;
use crate::sketch::batch::{Batch, BatchError, MAX_ITEM_BYTES, MAX_TOTAL, Weights};
use crate::sketch::error::{Error, ErrorKind};
use crate::sketch::table::Item;

/// Weight inserted and deleted, too wide to overflow.
#[derive(Clone, Copy, Default)]
struct Sums(u128, u128);

impl Sums {
    fn of(batch: &Batch) -> Self {
        match batch.weights() {
            Weights::AllInserts => Self(batch.len() as u128, 0),
            Weights::AllDeletes => Self(0, batch.len() as u128),
            Weights::Each(weights) => weights.iter().fold(Self(0, 0), |sums, &w| sums.with(w)),
        }
    }

    fn with(self, weight: i64) -> Self {
        let (insert, delete) = (weight.max(0).unsigned_abs(), weight.min(0).unsigned_abs());
        self.plus(Self(insert.into(), delete.into()))
    }

    fn plus(self, other: Self) -> Self {
        Self(self.0 + other.0, self.1 + other.1)
    }
}

impl Sketch {
    /// Adds weight to an item. A window needs a time, so it takes [`Self::apply`] instead.
    pub fn insert(&mut self, item: &str, weight: u64) -> Result<(), Error> {
        self.update(item, i64::try_from(weight).map_err(|_| Error::overflow())?)
    }

    /// Takes weight from an item. A window needs a time, so it takes [`Self::apply`] instead.
    pub fn delete(&mut self, item: &str, weight: u64) -> Result<(), Error> {
        self.update(item, -i64::try_from(weight).map_err(|_| Error::overflow())?)
    }

    fn update(&mut self, item: &str, weight: i64) -> Result<(), Error> {
        if item.len() > MAX_ITEM_BYTES {
            return Err(BatchError::ItemTooLong(0).into());
        }
        self.check_sums(self.held(i64::MIN).with(weight))?;
        let Parts::Plain(part) = &mut self.parts else {
            return Err(Error::event("a sketch with a window needs the time; use `apply`"));
        };
        part.update(Item::new(item.as_bytes()), weight, &self.shape);
        Ok(())
    }

    /// The weight in the parts that have not expired.
    fn held(&self, now_ms: i64) -> Sums {
        let of = |part: &Part| Sums(part.inserted.into(), part.deleted.into());
        match &self.parts {
            Parts::Plain(part) => of(part),
            Parts::Windowed(window) => {
                let oldest = window.span(now_ms).start;
                let live = window.panes().iter().filter(|pane| pane.index >= oldest);
                live.fold(Sums::default(), |sums, pane| sums.plus(of(&pane.part)))
            }
        }
    }

    fn check_sums(&self, sums: Sums) -> Result<(), Error> {
        if sums.1 > 0 && self.shape.properties.deletes == Deletes::Refused {
            let algorithm = self.spec.algorithm;
            return Err(Error::event(format!(
                "{algorithm} takes no deletes; use filtered or double"
            )));
        }
        if sums.0.max(sums.1) > MAX_TOTAL.into() { Err(Error::overflow()) } else { Ok(()) }
    }

    pub(crate) fn check_totals(&self) -> Result<(), Error> {
        self.check_sums(self.held(i64::MIN))
    }

    /// Whether [`Self::apply`] would take the batch.
    pub(crate) fn check(&self, batch: &Batch, now_ms: i64) -> Result<(), Error> {
        let mut sums = self.held(now_ms);
        if self.check_sums(sums.plus(Sums::of(batch))).is_err() {
            for index in 0..batch.len() {
                sums = sums.with(batch.weight(index));
                self.check_sums(sums).map_err(|error| error.at(index))?;
            }
        }
        match &self.parts {
            Parts::Plain(_) => Ok(()),
            Parts::Windowed(window) => window.check_times(batch, now_ms),
        }
    }

    /// Applies every event in order, or none. Only a window reads `now_ms`, the time of
    /// day in Unix milliseconds. It takes events up to five minutes ahead of that (under
    /// the server's clock, at most 4,096 steps).
    ///
    /// ```
    /// use topkd::sketch::{Batch, Clock, Question, Range, Sketch, Spec, WindowSpec};
    ///
    /// let window = WindowSpec::new("1h", "1m", Clock::Server)?;
    /// let mut sketch = Sketch::new(&Spec::default().with_window(window))?;
    /// let now_ms = 1_800_000_000_000;
    /// let mut batch = Batch::new();
    /// batch.push("new", 1)?;
    /// batch.push_at("old", 9, now_ms - 30 * 60_000)?;
    /// sketch.apply(&batch, now_ms)?;
    ///
    /// let recent = sketch.answer(&Question::top(10), Range::last(5 * 60_000), now_ms)?;
    /// assert_eq!((recent.total, recent.items[0].item.as_str()), (1, "new"));
    /// # Ok::<(), topkd::sketch::Error>(())
    /// ```
    pub fn apply(&mut self, batch: &Batch, now_ms: i64) -> Result<Applied, Error> {
        self.check(batch, now_ms)?;
        Ok(match &mut self.parts {
            Parts::Windowed(window) => window.apply(batch, now_ms, &self.shape),
            Parts::Plain(part) => part.apply(batch, 0..batch.len(), &self.shape),
        })
    }

    /// The most that [`Self::memory_bytes`] grows by applying batches whose loads sum to `load`.
    #[doc(hidden)]
    pub fn growth_bound(&self, load: Load) -> usize {
        match &self.parts {
            _ if load.events() == 0 => 0,
            Parts::Plain(part) => part.growth_bound(load, &self.shape),
            Parts::Windowed(window) => window.growth_bound(load, &self.shape),
        }
    }

    /// Frees the panes that have expired by `now_ms`. Reads leave them out in any case.
    pub fn advance(&mut self, now_ms: i64) {
        if let Parts::Windowed(window) = &mut self.parts {
            window.advance(now_ms);
        }
    }

    /// When [`Self::advance`] will next free a pane.
    pub fn next_expiry_ms(&self) -> Option<i64> {
        match &self.parts {
            Parts::Plain(_) => None,
            Parts::Windowed(window) => window.next_expiry_ms(),
        }
    }

    /// Refuses an imported window from over five minutes ahead of `now_ms`. Its "now"
    /// would never go back, and would expire the panes of any sketch it was merged into.
    pub fn check_clock(&self, now_ms: i64) -> Result<(), Error> {
        match &self.parts {
            Parts::Plain(_) => Ok(()),
            Parts::Windowed(window) => window.check_clock(now_ms),
        }
    }

    /// Whether [`Self::merge`] would take `other`.
    fn check_merge(&self, other: &Self) -> Result<(), Error> {
        let refuse = |why: String| Err(Error::new(ErrorKind::Incompatible, why));
        let (ours, theirs) = (&self.shape, &other.shape);
        if self.spec.algorithm != other.spec.algorithm {
            return refuse(format!(
                "the algorithms differ: {} does not merge into {}; read across both instead",
                other.spec.algorithm, self.spec.algorithm
            ));
        }
        if ours.properties.grid().is_some()
            && (ours.width, ours.depth, ours.seed) != (theirs.width, theirs.depth, theirs.seed)
        {
            return refuse(format!(
                "{} merges only at equal width, depth and seed",
                self.spec.algorithm
            ));
        }
        let timing = |sketch: &Self| sketch.spec.window.as_ref().map(|w| (w.step_ms(), w.clock));
        if timing(self) != timing(other) {
            return refuse("a window merges only with a window of the same step and clock".into());
        }
        self.check_sums(self.held(i64::MIN).plus(other.held(i64::MIN)))
    }

    /// Adds another sketch of the same algorithm, of any capacity. The bounds then hold
    /// for both streams together.
    ///
    /// Without a window, `filtered` and `integrated` need each delete to have gone to
    /// the same sketch as its insert. Where they may be split, use `double`.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        self.check_merge(other)?;
        match (&mut self.parts, &other.parts) {
            (Parts::Plain(ours), Parts::Plain(theirs)) => ours.merge(theirs, &self.shape),
            (Parts::Windowed(ours), Parts::Windowed(theirs)) => ours.merge(theirs, &self.shape),
            _ => unreachable!("checked: both have a window or neither has"),
        }
        Ok(())
    }
}
