//! The sum of some summaries of inserts, or of some summaries of deletes.

use serde::{Deserialize, Serialize};

use super::counter::Estimate;
use super::item::Item;
use super::summary::Summary;
use super::tally::{Signed, Tally};
use super::{MAX_ITEM_BYTES, MAX_TOTAL, Question};

const MAX_ROWS: usize = 1 << 20;
const MAX_TEXT_BYTES: usize = 64 << 20;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Extent {
    /// No bound or error is higher.
    pub weight: u64,
    pub max_error: u64,
    pub untracked_upper: u64,
    pub pruned: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(into = "Listed", try_from = "Listed")]
pub(super) struct Side {
    pub extent: Extent,
    pub tally: Tally,
}

impl Side {
    /// As much of the summaries, which were given `weight`, as the question needs.
    pub fn of(summaries: &[&Summary], weight: u64, question: &Question) -> Self {
        if summaries.is_empty() {
            return Self { extent: Extent { weight, ..Extent::default() }, ..Self::default() };
        }
        let sum = |of: fn(&Summary) -> u64| summaries.iter().map(|it| of(it)).sum::<u64>();
        let (mut max_error, untracked_upper) =
            (sum(Summary::max_error), sum(Summary::untracked_upper));
        let mut tally = Tally::default();
        if let Question::Query { items } = question {
            let mut items: Vec<_> = items.iter().map(String::as_bytes).collect();
            items.sort_unstable();
            items.dedup();
            let rows = items.into_iter().map(Item::new).map(|item| {
                let estimates = summaries.iter().map(|it| Signed::of(it.estimate(item)));
                (item, estimates.fold(Signed::default(), Signed::plus).stopped(false))
            });
            let usual = Estimate::at_most(untracked_upper);
            tally.add(rows.filter(|row| row.1 != usual), untracked_upper);
        } else {
            summaries.iter().for_each(|summary| summary.add_to(&mut tally));
            // A linear sketch has a narrow interval for every item, but only its candidates are here.
            max_error = max_error.max(untracked_upper);
        }
        let extent = Extent { weight, max_error, untracked_upper, pruned: false };
        let mut side = Self { extent, tally };
        side.prune();
        side
    }

    /// The caller has checked that the weights fit.
    pub fn add(&mut self, other: &Self) {
        let (ours, theirs) = (&mut self.extent, other.extent);
        ours.weight += theirs.weight;
        ours.max_error += theirs.max_error;
        ours.untracked_upper += theirs.untracked_upper;
        ours.pruned |= theirs.pruned;
        self.tally.add(other.rows(), theirs.untracked_upper);
        self.prune();
    }

    fn prune(&mut self) {
        while self.tally.len() > MAX_ROWS || self.tally.text_bytes() > MAX_TEXT_BYTES {
            let (rise, extent) = (self.tally.halve(), &mut self.extent);
            extent.untracked_upper += rise;
            extent.max_error = (extent.max_error + rise).min(extent.weight);
            extent.pruned = true;
        }
    }

    fn rows(&self) -> impl Iterator<Item = (Item<'_>, Estimate)> {
        self.tally.rows().map(|(item, sum)| (item, sum.stopped(false)))
    }
}

/// A side as it is sent. A row is an item, its count, `lower` and `upper`.
#[derive(Serialize, Deserialize)]
struct Listed {
    extent: Extent,
    rows: Vec<(String, i64, u64, u64)>,
}

impl From<Side> for Listed {
    fn from(side: Side) -> Self {
        let rows = side.rows().map(|(item, Estimate { count, lower, upper })| {
            (String::from_utf8_lossy(item.bytes).into_owned(), count, lower, upper)
        });
        Self { extent: side.extent, rows: rows.collect() }
    }
}

impl TryFrom<Listed> for Side {
    type Error = &'static str;

    fn try_from(Listed { extent, rows }: Listed) -> Result<Self, Self::Error> {
        let Extent { weight, max_error, untracked_upper, .. } = extent;
        let mut tally = Tally::default();
        let sound = weight <= MAX_TOTAL
            && max_error.max(untracked_upper) <= weight
            && rows.iter().all(|(item, _, lower, upper)| {
                item.len() <= MAX_ITEM_BYTES && lower <= upper && *upper <= weight
            });
        if sound {
            let listed = rows.iter().map(|&(ref item, count, lower, upper)| {
                (Item::new(item.as_bytes()), Estimate { count, lower, upper })
            });
            tally.add(listed, untracked_upper);
        }
        if !sound || tally.len() != rows.len() {
            return Err("the digest contradicts itself");
        }
        Ok(Self { extent, tally })
    }
}
