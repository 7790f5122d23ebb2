//! Changing a sketch: events, and the passing of time.

use std::collections::HashSet;

use super::load::Load;
use super::part::{Applied, Part};
use super::sketch::{Parts, Sketch};
use super::window::time_of;
use crate::sketch::algorithm::{Deletes, Shape};
use crate::sketch::batch::{Batch, BatchError, MAX_ITEM_BYTES, MAX_TOTAL, Weights};
use crate::sketch::error::Error;
use crate::sketch::format::StoredFormat;
use crate::sketch::table::Item;

/// Weight inserted and deleted, too wide to overflow.
#[derive(Clone, Copy, Default)]
pub(super) struct Sums(u128, u128);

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

    pub(super) fn plus(self, other: Self) -> Self {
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
        let is_plainly_fine = matches!(&self.parts, Parts::Plain(part)
            if weight >= 0 && weight.unsigned_abs() <= MAX_TOTAL - part.inserted);
        if !is_plainly_fine {
            self.check_sums(self.held(i64::MIN).with(weight))?;
        }
        let Parts::Plain(part) = &mut self.parts else {
            return Err(Error::event("a sketch with a window needs the time; use `apply`"));
        };
        part.update(Item::new(item.as_bytes()), weight, &self.shape);
        Ok(())
    }

    /// The weight in the parts that have not expired.
    pub(super) fn held(&self, now_ms: i64) -> Sums {
        let of = |part: &Part| Sums(part.inserted.into(), part.deleted.into());
        match &self.parts {
            Parts::Plain(part) => of(part),
            Parts::Windowed(window) => {
                // Undoing a leap would bring back the panes that it expired.
                let oldest = if window.history.leap.is_some() {
                    i64::MIN
                } else {
                    window.span(now_ms).start
                };
                let live = window.panes().iter().filter(|pane| pane.index >= oldest);
                live.fold(Sums::default(), |sums, pane| sums.plus(of(&pane.part)))
            }
        }
    }

    pub(super) fn check_sums(&self, sums: Sums) -> Result<(), Error> {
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

    /// The events of a batch that [`Self::check`] would not refuse.
    pub(crate) fn sift(&self, batch: &Batch, now_ms: i64) -> Batch {
        let (mut sums, mut sifted) = (self.held(now_ms), Batch::new());
        let allowed = match &self.parts {
            Parts::Plain(_) => i64::MIN..=i64::MAX,
            Parts::Windowed(window) => window.allowed_times(now_ms),
        };
        for at in 0..batch.len() {
            let (with, time_ms) = (sums.with(batch.weight(at)), time_of(batch, at));
            if self.check_sums(with).is_ok() && time_ms.is_none_or(|it| allowed.contains(&it)) {
                sums = with;
                sifted.push_from(batch, at);
            }
        }
        sifted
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
        self.apply_under(StoredFormat::NEWEST, batch, now_ms)
    }

    /// The same, by the update rules of a format that may be older.
    pub(crate) fn apply_under(
        &mut self,
        rules: StoredFormat,
        batch: &Batch,
        now_ms: i64,
    ) -> Result<Applied, Error> {
        self.check(batch, now_ms)?;
        let shape = Shape { rules, ..self.shape };
        Ok(match &mut self.parts {
            Parts::Windowed(window) => window.apply(batch, now_ms, &shape),
            Parts::Plain(part) => part.apply(batch, 0..batch.len(), &shape),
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

    /// The load of only those events of a checked batch that may need memory, without repeats.
    /// Unlike [`Load::of`] it looks up every item.
    pub(crate) fn load_of_new_items(&self, batch: &Batch, now_ms: i64) -> Load {
        // Past this many, a repeat may be charged again. That bounds the memory used here.
        const MOST_REMEMBERED: usize = 7000;
        let mut seen = HashSet::new();
        Load::of_some(batch, |at| {
            let (item, weight) = (batch.item(at), batch.weight(at));
            let (has_room, pane) = match &self.parts {
                Parts::Plain(part) => {
                    (part.has_room_for(Item::new(item), weight, &self.shape), None)
                }
                Parts::Windowed(window) => (
                    window.has_room_for(batch, at, now_ms, &self.shape),
                    time_of(batch, at).map(|time_ms| window.pane_of(time_ms)),
                ),
            };
            let event = (item, weight < 0, pane);
            !has_room
                && !seen.contains(&event)
                && (seen.len() == MOST_REMEMBERED || seen.insert(event))
        })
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

    /// Moves a window on the server's clock back to `now_ms`, with all its panes, if it is over five
    /// minutes ahead of that. This is the way back after a clock that was wrong has been put right.
    pub fn rewind(&mut self, now_ms: i64) {
        if let Parts::Windowed(window) = &mut self.parts {
            window.rewind(now_ms);
        }
    }

    /// Whether [`Self::rewind`] would do anything.
    pub(crate) fn is_ahead_of(&self, now_ms: i64) -> bool {
        matches!(&self.parts, Parts::Windowed(window) if window.is_ahead_of(now_ms))
    }
}
