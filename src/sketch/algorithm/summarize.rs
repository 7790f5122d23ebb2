//! The interface that every algorithm implements.

use super::properties::Shape;
use crate::proto::SummaryState;
use crate::sketch::error::Error;
use crate::sketch::format::StoredFormat;
use crate::sketch::table::stored::{Sink, Stored, StoredSummary};
use crate::sketch::table::{Item, Table};

/// An item's interval, with the best estimate of its count.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Estimate {
    pub count: i64,
    pub lower: u64,
    pub upper: u64,
}

impl Estimate {
    /// The estimate of an item that is not tracked.
    pub fn at_most(upper: u64) -> Self {
        Self { count: 0, lower: 0, upper }
    }
}

/// The result of a delete, in an algorithm whose counts stop at zero.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Deletion {
    /// The part of the weight that the item may have had. The rest is an excess delete.
    pub found: u64,
    /// The sum of the tracked items' lower bounds after the delete. The total cannot be less.
    pub lower_sum: u64,
}

/// Up to [`CHUNK_ITEMS`](crate::sketch::table::mask::CHUNK_ITEMS) events. Their items lie in `text`
/// from `start`, and end at `ends`. A negative weight is a delete.
#[derive(Clone, Copy)]
pub(crate) struct Events<'a> {
    pub text: &'a [u8],
    pub start: usize,
    pub ends: &'a [u32],
    pub weights: &'a [i64],
}

/// What [`Summarize::update_chunk`] did.
#[derive(Default)]
pub(crate) struct Updated {
    /// The number of events that it applied, from the first on.
    pub events: usize,
    pub inserted: u64,
    pub deleted: u64,
    /// The deleted weight that the summary could not account for.
    pub excess_deletes: u64,
}

/// A summary of a stream, in bounded memory.
///
/// The caller keeps every weight above zero, and the totals within `MAX_TOTAL`. The state may
/// depend only on the shape and on the calls made, because a restart replays those calls.
pub(crate) trait Summarize: Sized {
    /// An empty summary, which allocates as items arrive.
    fn new(shape: &Shape) -> Self;

    /// `rules` is the format of the command, so that an old log replays under its own rules.
    fn insert(&mut self, item: Item<'_>, weight: u64, rules: StoredFormat);

    /// Inserts each item with weight 1. The items lie in `text` from `start`, and end at `ends`.
    fn insert_each(&mut self, text: &[u8], start: usize, ends: &[u32], rules: StoredFormat) {
        insert_one_by_one(self, text, start, ends, rules);
    }

    /// Applies as many of the events as it can take faster together than one by one. `total` is the
    /// weight that the summary holds.
    fn update_chunk(&mut self, _: Events<'_>, _total: u64, _: StoredFormat) -> Updated {
        Updated::default()
    }

    /// Deletes weight from an item, and tells how much of it the summary could account for. An
    /// algorithm whose counts may go below zero cannot tell, and returns `None`.
    fn delete(&mut self, item: Item<'_>, weight: u64, rules: StoredFormat) -> Option<Deletion>;

    /// Merges in a summary that the caller has checked to be compatible.
    fn merge(&mut self, other: &Self);

    /// Goes from the shape of an open pane back to `shape`, from which that was made.
    fn shrink(&mut self, shape: &Shape) {
        let open = std::mem::replace(self, Self::new(shape));
        self.merge(&open);
    }

    /// The table of tracked items.
    fn table(&self) -> &Table<impl Stored>;

    /// Every tracked item, in any fixed order.
    fn rows(&self) -> impl Iterator<Item = (Item<'_>, Estimate)>;

    /// The working memory that [`Self::rows`] allocates.
    fn rows_bytes(&self) -> usize {
        0
    }

    /// The estimate of any item, tracked or not.
    fn estimate(&self, item: Item<'_>) -> Estimate;

    /// An upper bound on the count of every untracked item.
    fn gate(&self) -> u64;

    /// An upper bound on the width of every item's interval.
    fn max_error(&self) -> u64;

    /// The error that the spec's `epsilon` limits. Where bounds are only probable, it can be less
    /// than `max_error`.
    fn promised_error(&self) -> u64 {
        self.max_error()
    }

    /// Where deletes must match inserts: the unmatched weight that provably harmed no count.
    fn harmless_deletes(&self) -> u64 {
        0
    }

    /// Whether a merge with a different shape has left weight that no delete can remove.
    fn has_residue(&self) -> bool {
        false
    }

    /// The bytes of heap that the summary holds.
    fn memory_bytes(&self) -> usize;

    /// The most that the heap can grow through `items` events that may each admit an item, of which
    /// the long ones have `long_bytes` in all.
    fn growth_bound(&self, items: usize, long_bytes: usize) -> usize;

    /// The oldest stored format that can hold the state. The [`Shape`] may need a newer one.
    fn format(&self) -> StoredFormat {
        StoredFormat::V1
    }

    /// The small fields of the state. With the table and [`Self::save_cells`] they are the whole
    /// state, so a loaded summary behaves exactly as this one would.
    fn save(&self) -> SummaryState;

    /// Writes the cells, if the algorithm has any.
    fn save_cells(&self, _sink: &mut impl Sink) {}

    /// Loads a stored state, which is untrusted, into an empty summary. `inserted` and `deleted`
    /// are the weights that the stored summary was given. Where deletes must match inserts,
    /// `deleted` leaves out those that did not.
    fn load(
        &mut self,
        stored: &StoredSummary<'_>,
        inserted: u64,
        deleted: u64,
    ) -> Result<(), Error>;
}

/// [`Summarize::insert_each`], one item at a time.
pub(super) fn insert_one_by_one(
    summary: &mut impl Summarize,
    text: &[u8],
    mut start: usize,
    ends: &[u32],
    rules: StoredFormat,
) {
    for &end in ends {
        summary.insert(Item::within(text, start, end as usize), 1, rules);
        start = end as usize;
    }
}
