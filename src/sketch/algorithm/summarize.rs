//! The interface that every algorithm implements.

use super::properties::Shape;
use crate::proto::SummaryState;
use crate::sketch::error::Error;
use crate::sketch::format::StoredFormat;
use crate::sketch::table::Item;
use crate::sketch::table::stored::{Bulk, Sink, StoredSummary};

/// An item's interval, with the best guess at its count.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Estimate {
    pub count: i64,
    pub lower: u64,
    pub upper: u64,
}

impl Estimate {
    /// An item that is not tracked.
    pub fn at_most(upper: u64) -> Self {
        Self { count: 0, lower: 0, upper }
    }
}

/// What a delete found, in an algorithm whose counts stop at zero.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Deletion {
    /// The part of the weight that the item may have had. The rest is an excess delete.
    pub found: u64,
    /// The weight that the tracked items are proven to have left.
    pub proven: u64,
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

    /// Inserts each item once. The items lie in `text` from `start`, and end at `ends`.
    fn insert_each(&mut self, text: &[u8], start: usize, ends: &[u32], rules: StoredFormat) {
        insert_in_turn(self, text, start, ends, rules);
    }

    /// Returns `None` if counts may go below zero.
    fn delete(&mut self, item: Item<'_>, weight: u64) -> Option<Deletion>;

    /// Adds a summary that the caller has found compatible.
    fn merge(&mut self, other: &Self);

    fn is_tracked(&self, item: Item<'_>) -> bool;

    /// The length of all the tracked items that are too long to be held inline.
    fn text_bytes(&self) -> usize;

    /// The number of [`Self::rows`].
    fn tracked(&self) -> usize;

    /// Every tracked item, in any fixed order.
    fn rows(&self) -> impl Iterator<Item = (Item<'_>, Estimate)>;

    /// The memory that [`Self::rows`] needs.
    fn rows_bytes(&self) -> usize {
        0
    }

    /// The estimate of any item, tracked or not.
    fn estimate(&self, item: Item<'_>) -> Estimate;

    /// The most that any untracked item has.
    fn gate(&self) -> u64;

    /// No interval is wider.
    fn max_error(&self) -> u64;

    /// The error that `epsilon` speaks of. Under a probable bound it is less than `max_error`.
    fn promised_error(&self) -> u64 {
        self.max_error()
    }

    /// Whether a merge of unlike shapes has left its intervals wider for good.
    fn has_residue(&self) -> bool {
        false
    }

    /// The heap that it holds.
    fn memory_bytes(&self) -> usize;

    /// The most that the heap grows by `items` events that can admit an item, whose long
    /// items have `long_bytes` in all.
    fn growth_bound(&self, items: usize, long_bytes: usize) -> usize;

    /// The oldest format that can hold its state, beyond what its [`Shape`] needs.
    fn format(&self) -> StoredFormat {
        StoredFormat::V1
    }

    /// With [`Self::save_bulk`], all of its state, so that a loaded summary goes on exactly as this
    /// one would.
    fn save(&self) -> SummaryState;

    fn save_bulk(&self, field: Bulk, sink: &mut impl Sink);

    /// Fills an empty summary that was given these weights. The state is not to be trusted.
    /// Where deletes must match inserts, `deleted` leaves out those that did not.
    fn load(
        &mut self,
        stored: &StoredSummary<'_>,
        inserted: u64,
        deleted: u64,
    ) -> Result<(), Error>;
}

/// [`Summarize::insert_each`], one item at a time.
pub(super) fn insert_in_turn(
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
