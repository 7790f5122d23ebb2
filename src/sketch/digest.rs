//! Reads across sketches of any algorithms, by adding up their intervals.

use serde::{Deserialize, Serialize};

use super::answer::Overview;
use super::counter::Estimate;
use super::item::Item;
use super::tally::Tally;
use super::{Answer, Error, MAX_ITEM_BYTES, MAX_TOTAL, Question, Range, Sketch};

const MAX_ROWS: usize = 1 << 20;
const MAX_TEXT_BYTES: usize = 64 << 20;

/// What some sketches know about one question, in a form that adds up.
///
/// Past 1,048,576 items or 64 MiB of text, a sum drops its lower half and widens
/// its bounds to match.
///
/// ```
/// use topkd::sketch::{Digest, Question, Range, Sketch, Spec};
///
/// let (question, mut sum) = (Question::top(1), Digest::default());
/// for hottest in ["x", "y"] {
///     let mut sketch = Sketch::new(&Spec::default())?;
///     sketch.insert(hottest, 5)?;
///     sketch.insert("z", 4)?;
///     sum.add(sketch.digest(&question, Range::default(), 0)?)?;
/// }
/// assert_eq!(sum.answer(&question)?.items[0].item, "z");
/// # Ok::<(), topkd::sketch::Error>(())
/// ```
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(into = "Listed", try_from = "Listed")]
pub struct Digest {
    overview: Overview,
    tally: Tally,
    pruned: bool,
}

impl Sketch {
    /// This sketch's share of the answer to a question about several.
    pub fn digest(&self, question: &Question, range: Range, now_ms: i64) -> Result<Digest, Error> {
        question.check()?;
        let view = self.view(range, now_ms)?;
        let (mut overview, mut tally) = (view.overview, Tally::default());
        let untracked = overview.untracked_upper;
        if let Question::Query { items } = question {
            let mut items: Vec<_> = items.iter().map(String::as_bytes).collect();
            items.sort_unstable();
            items.dedup();
            let rows = items.into_iter().map(Item::new).map(|item| (item, view.estimate(item)));
            tally.add(rows.filter(|row| row.1 != Estimate::at_most(untracked)), untracked);
        } else {
            view.with_rows(|rows| tally.add(rows, untracked));
            // A linear sketch has a narrow interval for every item, but only its candidates are here.
            overview.max_error = overview.max_error.max(untracked);
        }
        let mut digest = Digest { overview, tally, pruned: false };
        digest.prune();
        Ok(digest)
    }
}

impl Digest {
    /// Adds a digest made for the same question, in time for its items alone.
    #[allow(clippy::should_implement_trait)]
    pub fn add(&mut self, other: Self) -> Result<(), Error> {
        let (ours, theirs) = (&mut self.overview, other.overview);
        if theirs.weight > MAX_TOTAL - ours.weight {
            return Err(Error::overflow());
        }
        ours.weight += theirs.weight;
        ours.total += theirs.total;
        ours.max_error += theirs.max_error;
        ours.untracked_upper += theirs.untracked_upper;
        let chances = ours.failure_chance.into_iter().chain(theirs.failure_chance);
        ours.failure_chance = chances.reduce(|a, b| (a + b).min(1.0));
        let covered = ours.covered_ms.into_iter().chain(theirs.covered_ms);
        ours.covered_ms = covered.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        self.tally.add(other.rows(), theirs.untracked_upper);
        self.pruned |= other.pruned;
        self.prune();
        Ok(())
    }

    fn prune(&mut self) {
        while self.tally.len() > MAX_ROWS || self.tally.text_bytes() > MAX_TEXT_BYTES {
            let rise = self.tally.halve();
            self.overview.untracked_upper += rise;
            self.overview.max_error = (self.overview.max_error + rise).min(self.overview.weight);
            self.pruned = true;
        }
    }

    fn rows(&self) -> impl Iterator<Item = (Item<'_>, Estimate)> {
        self.tally.rows().map(|(item, sum)| (item, sum.stopped(true)))
    }

    /// The heap that it holds.
    pub fn memory_bytes(&self) -> usize {
        self.tally.memory_bytes()
    }

    /// Answers the question that the digests were made for, about the sum of their sketches.
    pub fn answer(&self, question: &Question) -> Result<Answer, Error> {
        question.check()?;
        let overview = &self.overview;
        match *question {
            Question::TopK { k, .. } if self.pruned && k > self.tally.len() => {
                Err(Error::query(format!(
                    "these sketches hold too many items to rank more than {}; lower k",
                    self.tally.len()
                )))
            }
            Question::TopK { k, rank } => Ok(overview.top_k(self.rows(), k, rank)),
            Question::Query { ref items } => {
                Ok(overview.query(items, |item| self.tally.get(item).stopped(true)))
            }
            Question::HeavyHitters { threshold, mode } => {
                Ok(overview.heavy_hitters(self.rows(), threshold, mode))
            }
        }
    }
}

/// A digest as it is sent. A row is an item, its count, `lower` and `upper`.
#[derive(Serialize, Deserialize)]
struct Listed {
    overview: Overview,
    rows: Vec<(String, i64, u64, u64)>,
    pruned: bool,
}

impl From<Digest> for Listed {
    fn from(digest: Digest) -> Self {
        let rows = digest.rows().map(|(item, Estimate { count, lower, upper })| {
            (String::from_utf8_lossy(item.bytes).into_owned(), count, lower, upper)
        });
        Self { overview: digest.overview, rows: rows.collect(), pruned: digest.pruned }
    }
}

impl TryFrom<Listed> for Digest {
    type Error = &'static str;

    fn try_from(Listed { overview, rows, pruned }: Listed) -> Result<Self, Self::Error> {
        let Overview { weight, total, max_error, untracked_upper, .. } = overview;
        let mut tally = Tally::default();
        let sound = weight <= MAX_TOTAL
            && total.max(max_error).max(untracked_upper) <= weight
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
        Ok(Self { overview, tally, pruned })
    }
}
