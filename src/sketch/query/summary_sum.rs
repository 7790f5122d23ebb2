//! The sum of some summaries of inserts, or of some summaries of deletes.

use serde::{Deserialize, Serialize};

use super::question::Question;
use super::tally::{Signed, Tally};
use crate::sketch::algorithm::{Estimate, Summary};
use crate::sketch::batch::{MAX_ITEM_BYTES, MAX_TOTAL};
use crate::sketch::table::Item;

const MAX_ROWS: usize = 1 << 20;
const MAX_TEXT_BYTES: usize = 64 << 20;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Extent {
    /// No bound or error is higher.
    pub weight: u64,
    pub max_error: u64,
    #[serde(rename = "untracked_upper")]
    pub gate: u64,
    pub pruned: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(into = "Listed", try_from = "Listed")]
pub(crate) struct SummarySum {
    pub extent: Extent,
    pub tally: Tally,
}

impl SummarySum {
    /// Adds up what the question needs of the summaries, which were given `weight` in all.
    pub fn of(summaries: &[&Summary], weight: u64, question: &Question) -> Self {
        if summaries.is_empty() {
            return Self { extent: Extent { weight, ..Extent::default() }, ..Self::default() };
        }
        let sum = |of: fn(&Summary) -> u64| summaries.iter().map(|it| of(it)).sum::<u64>();
        let (mut max_error, gate) = (sum(Summary::max_error), sum(Summary::gate));
        let mut tally = Tally::default();
        if let Question::Query { items } = question {
            let mut items: Vec<_> = items.iter().map(String::as_bytes).collect();
            items.sort_unstable();
            items.dedup();
            let rows = items.into_iter().map(Item::new).map(|item| {
                let estimates = summaries.iter().map(|it| Signed::of(it.estimate(item)));
                (item, estimates.fold(Signed::default(), Signed::plus).stopped(false))
            });
            let usual = Estimate::at_most(gate);
            tally.add(rows.filter(|row| row.1 != usual), gate);
        } else {
            summaries.iter().for_each(|summary| tally.add_summary(summary));
            // A linear sketch has a narrow interval for every item, but only its candidates are here.
            max_error = max_error.max(gate);
        }
        let extent = Extent { weight, max_error, gate, pruned: false };
        let mut sum = Self { extent, tally };
        sum.prune();
        sum
    }

    /// The caller has checked that the weights fit.
    pub fn add(&mut self, other: &Self) {
        let (ours, theirs) = (&mut self.extent, other.extent);
        ours.weight += theirs.weight;
        ours.max_error += theirs.max_error;
        ours.gate += theirs.gate;
        ours.pruned |= theirs.pruned;
        self.tally.add(other.rows(), theirs.gate);
        self.prune();
    }

    fn prune(&mut self) {
        while self.tally.len() > MAX_ROWS || self.tally.text_bytes() > MAX_TEXT_BYTES {
            let (rise, extent) = (self.tally.halve(), &mut self.extent);
            extent.gate += rise;
            extent.max_error = (extent.max_error + rise).min(extent.weight);
            extent.pruned = true;
        }
    }

    fn rows(&self) -> impl Iterator<Item = (Item<'_>, Estimate)> {
        self.tally.rows().map(|(item, sum)| (item, sum.stopped(false)))
    }
}

/// A sum as it is sent between nodes. A row is an item, its count, `lower` and `upper`.
#[derive(Serialize, Deserialize)]
struct Listed {
    extent: Extent,
    rows: Vec<(String, i64, u64, u64)>,
}

impl From<SummarySum> for Listed {
    fn from(sum: SummarySum) -> Self {
        let rows = sum.rows().map(|(item, Estimate { count, lower, upper })| {
            (String::from_utf8_lossy(item.bytes).into_owned(), count, lower, upper)
        });
        Self { extent: sum.extent, rows: rows.collect() }
    }
}

impl TryFrom<Listed> for SummarySum {
    type Error = &'static str;

    fn try_from(Listed { extent, rows }: Listed) -> Result<Self, Self::Error> {
        let Extent { weight, max_error, gate, .. } = extent;
        let mut tally = Tally::default();
        let sound = weight <= MAX_TOTAL
            && max_error.max(gate) <= weight
            && rows.iter().all(|(item, _, lower, upper)| {
                item.len() <= MAX_ITEM_BYTES && lower <= upper && *upper <= weight
            });
        if sound {
            let listed = rows.iter().map(|&(ref item, count, lower, upper)| {
                (Item::new(item.as_bytes()), Estimate { count, lower, upper })
            });
            tally.add(listed, gate);
        }
        if !sound || tally.len() != rows.len() {
            return Err("the digest contradicts itself");
        }
        Ok(Self { extent, tally })
    }
}
