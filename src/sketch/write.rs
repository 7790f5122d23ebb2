//! Changing a sketch: events, the passing of time, and merges.

use super::item::Item;
use super::part::Part;
use super::{
    Algorithm, Batch, BatchError, Error, ErrorKind, MAX_ITEM_BYTES, MAX_TOTAL, Sketch, State,
    Weights,
};

/// What a batch did.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Applied {
    /// Events older than the window's span, which were left out.
    pub late: u64,
    /// The weight inserted.
    pub inserted: u64,
    /// The weight deleted.
    pub deleted: u64,
}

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
        let State::Plain(part) = &mut self.state else {
            return Err(Error::event("a sketch with a window needs the time; use `apply`"));
        };
        part.update(Item::new(item.as_bytes()), weight, &self.shape);
        Ok(())
    }

    /// The weight in the parts that have not expired.
    fn held(&self, now_ms: i64) -> Sums {
        let of = |part: &Part| Sums(part.inserted.into(), part.deleted.into());
        match &self.state {
            State::Plain(part) => of(part),
            State::Windowed(window) => {
                let oldest = window.span(now_ms).start;
                let live = window.panes().iter().filter(|pane| pane.index >= oldest);
                live.fold(Sums::default(), |sums, pane| sums.plus(of(&pane.part)))
            }
        }
    }

    fn check_sums(&self, sums: Sums) -> Result<(), Error> {
        if sums.1 > 0 && self.shape.algorithm == Algorithm::SpaceSaving {
            return Err(Error::event("space-saving takes no deletes; use filtered or double"));
        }
        if sums.0.max(sums.1) > MAX_TOTAL.into() { Err(Error::overflow()) } else { Ok(()) }
    }

    pub(super) fn check_totals(&self) -> Result<(), Error> {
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
        match &self.state {
            State::Plain(_) => Ok(()),
            State::Windowed(window) => window.check_times(batch, now_ms),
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
        Ok(match &mut self.state {
            State::Windowed(window) => window.apply(batch, now_ms, &self.shape),
            State::Plain(part) => {
                let (inserted, deleted) = (part.inserted, part.deleted);
                part.apply(batch, 0..batch.len(), &self.shape);
                let (inserted, deleted) = (part.inserted - inserted, part.deleted - deleted);
                Applied { late: 0, inserted, deleted }
            }
        })
    }

    /// Frees the panes that have expired by `now_ms`. Reads leave them out in any case.
    pub fn advance(&mut self, now_ms: i64) {
        if let State::Windowed(window) = &mut self.state {
            window.advance(now_ms);
        }
    }

    /// When [`Self::advance`] will next free a pane.
    pub fn next_expiry_ms(&self) -> Option<i64> {
        match &self.state {
            State::Plain(_) => None,
            State::Windowed(window) => window.next_expiry_ms(),
        }
    }

    /// Refuses an imported window from over five minutes ahead of `now_ms`. Its "now"
    /// would never go back, and would expire the panes of any sketch it was merged into.
    pub fn check_clock(&self, now_ms: i64) -> Result<(), Error> {
        match &self.state {
            State::Plain(_) => Ok(()),
            State::Windowed(window) => window.check_clock(now_ms),
        }
    }

    /// Whether [`Self::merge`] would take `other`.
    fn check_merge(&self, other: &Self) -> Result<(), Error> {
        let refuse = |why: String| Err(Error::new(ErrorKind::Incompatible, why));
        let (ours, theirs) = (&self.shape, &other.shape);
        if ours.algorithm != theirs.algorithm {
            return refuse(format!(
                "the algorithms differ: {} does not merge into {}; read across both instead",
                theirs.algorithm, ours.algorithm
            ));
        }
        if ours.algorithm.is_linear()
            && (ours.width, ours.depth, ours.seed) != (theirs.width, theirs.depth, theirs.seed)
        {
            return refuse(format!(
                "{} merges only at equal width, depth and seed",
                ours.algorithm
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
        match (&mut self.state, &other.state) {
            (State::Plain(ours), State::Plain(theirs)) => ours.merge(theirs, &self.shape),
            (State::Windowed(ours), State::Windowed(theirs)) => ours.merge(theirs, &self.shape),
            _ => unreachable!("checked: both have a window or neither has"),
        }
        Ok(())
    }
}
