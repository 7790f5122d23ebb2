//! The sum of some summaries of inserts, or of some summaries of deletes.

use serde::{Deserialize, Serialize};

use super::question::Question;
use super::tally::{Signed, Tally};
use super::workspace::Workspace;
use crate::sketch::algorithm::{Estimate, Summary};
use crate::sketch::batch::{MAX_ITEM_BYTES, MAX_TOTAL};
use crate::sketch::error::Error;
use crate::sketch::table::Item;

const MAX_ROWS: usize = 1 << 20;
const MAX_TEXT_BYTES: usize = 64 << 20;
/// An item of a query is held three times: sorted, with its sum, and in the tally.
const QUERY_ROW_BYTES: usize = 64;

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
    /// Adds up what the question needs of the summaries, which were given `weight` in all. A further
    /// `missing` weight may belong to any item.
    pub fn of(
        summaries: &[&Summary],
        (weight, missing): (u64, u64),
        question: &Question,
        workspace: &mut Workspace<'_>,
    ) -> Result<Self, Error> {
        let sum = |of: fn(&Summary) -> u64| summaries.iter().map(|it| of(it)).sum::<u64>();
        let (max_error, gate) = (sum(Summary::max_error), sum(Summary::gate));
        let extent = Extent {
            weight: weight + missing,
            max_error: max_error + missing,
            gate: gate + missing,
            pruned: false,
        };
        let mut sum = Self { extent, tally: Tally::default() };
        sum.tally.add(std::iter::empty(), missing);
        match question {
            _ if summaries.is_empty() => {}
            Question::Query { items } => {
                workspace
                    .reserve(items.iter().map(|item| 3 * (item.len() + QUERY_ROW_BYTES)).sum())?;
                let mut items: Vec<_> = items.iter().map(String::as_bytes).collect();
                items.sort_unstable();
                items.dedup();
                let mut rows: Vec<_> =
                    items.into_iter().map(|it| (Item::new(it), Signed::default())).collect();
                for summary in summaries {
                    rows.iter_mut().for_each(|(item, sum)| {
                        *sum = sum.plus(Signed::of(summary.estimate(*item)))
                    });
                }
                let rows = rows.into_iter().map(|(item, sum)| (item, sum.stopped(false)));
                sum.tally.add(rows.filter(|row| row.1 != Estimate::at_most(gate)), gate);
            }
            Question::TopK { .. } | Question::HeavyHitters { .. } => {
                // A linear sketch has a narrow interval for every item, but only its candidates are here.
                sum.extent.max_error = sum.extent.max_error.max(sum.extent.gate);
                let mut reserved = 0;
                for summary in summaries {
                    // Growing may double the tally, and summaries mostly share their hot items.
                    let needed = 2 * sum.tally.memory_bytes()
                        + Tally::memory_bound(summary)
                        + summary.rows_bytes();
                    workspace.reserve(needed.saturating_sub(reserved))?;
                    reserved = reserved.max(needed);
                    sum.tally.add_summary(summary, |_| true);
                    sum.prune();
                }
            }
        }
        sum.prune();
        Ok(sum)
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
