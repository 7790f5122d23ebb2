//! Reads across sketches of any algorithms, by adding up their intervals.

use serde::{Deserialize, Serialize};

use super::answer::{Answer, Overview};
use super::question::Question;
use super::summary_sum::SummarySum;
use super::tally::Signed;
use super::warnings::Warnings;
use crate::sketch::algorithm::Estimate;
use crate::sketch::batch::MAX_TOTAL;
use crate::sketch::error::Error;
use crate::sketch::state::{Part, Range, Sketch};
use crate::sketch::table::Item;

/// What some sketches know about one question, in a form that adds up.
///
/// As in a merge, deletes that a sketch counts apart meet the inserts of the others.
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
pub struct Digest {
    /// Deletes that are not counted apart have already been taken off these.
    inserts: SummarySum,
    deletes: SummarySum,
    /// The deleted weight that lowers the total.
    removed: u64,
    unbiased: bool,
    failure_chance: Option<f64>,
    covered_ms: Option<(i64, i64)>,
    #[serde(default)]
    warnings: Warnings,
}

impl Sketch {
    /// This sketch's share of the answer to a question about several.
    pub fn digest(&self, question: &Question, range: Range, now_ms: i64) -> Result<Digest, Error> {
        question.check()?;
        let view = self.view(range, now_ms)?;
        let Overview { weight, total, failure_chance, covered_ms, warnings, .. } = view.overview;
        let parts = || view.parts.iter();
        let inserts: Vec<_> = parts().map(|part| &part.main).collect();
        let deletes: Vec<_> = parts().filter_map(|part| part.deletes.as_deref()).collect();
        let apart = |part: &&Part| part.deletes.as_ref().map(|_| part.deleted);
        let deleted_apart = parts().filter_map(apart).sum();
        Ok(Digest {
            inserts: SummarySum::of(&inserts, weight, question),
            deletes: SummarySum::of(&deletes, deleted_apart, question),
            removed: deleted_apart.max(weight - total),
            unbiased: self.shape.properties.is_unbiased,
            failure_chance,
            covered_ms,
            warnings,
        })
    }
}

impl Digest {
    /// Adds a digest made for the same question, in time that depends on that digest's size alone.
    #[allow(clippy::should_implement_trait)]
    pub fn add(&mut self, other: Self) -> Result<(), Error> {
        let weights = |it: &Self| [it.inserts.extent.weight, it.deletes.extent.weight, it.removed];
        let mut pairs = weights(self).into_iter().zip(weights(&other));
        if pairs.any(|(ours, theirs)| ours.saturating_add(theirs) > MAX_TOTAL) {
            return Err(Error::overflow());
        }
        self.inserts.add(&other.inserts);
        self.deletes.add(&other.deletes);
        self.removed += other.removed;
        self.unbiased |= other.unbiased;
        self.warnings = self.warnings.or(other.warnings);
        let chances = self.failure_chance.into_iter().chain(other.failure_chance);
        self.failure_chance = chances.reduce(|a, b| (a + b).min(1.0));
        let covered = self.covered_ms.into_iter().chain(other.covered_ms);
        self.covered_ms = covered.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        Ok(())
    }

    /// The heap that it holds.
    pub fn memory_bytes(&self) -> usize {
        self.inserts.tally.memory_bytes() + self.deletes.tally.memory_bytes()
    }

    fn net(&self, item: Item<'_>, inserted: Signed) -> Estimate {
        inserted.plus(self.deletes.tally.get(item).negated()).stopped(self.unbiased)
    }

    /// Answers the question that the digests were made for, about the sum of their sketches.
    pub fn answer(&self, question: &Question) -> Result<Answer, Error> {
        question.check()?;
        let SummarySum { extent, tally } = &self.inserts;
        let overview = Overview {
            weight: extent.weight,
            total: extent.weight.saturating_sub(self.removed),
            max_error: (extent.max_error + self.deletes.extent.max_error).min(extent.weight),
            gate: extent.gate,
            failure_chance: self.failure_chance,
            covered_ms: self.covered_ms,
            warnings: self.warnings,
        };
        let rows = tally.rows().map(|(item, inserted)| (item, self.net(item, inserted)));
        match *question {
            Question::TopK { k, .. } if extent.pruned && k > tally.len() => {
                Err(Error::query(format!(
                    "these sketches hold too many items to rank more than {}; lower k",
                    tally.len()
                )))
            }
            Question::TopK { k, rank } => Ok(overview.top_k(rows, k, rank)),
            Question::Query { ref items } => {
                Ok(overview.query(items, |item| self.net(item, tally.get(item))))
            }
            Question::HeavyHitters { threshold, mode } => {
                Ok(overview.heavy_hitters(rows, threshold, mode))
            }
        }
    }
}
