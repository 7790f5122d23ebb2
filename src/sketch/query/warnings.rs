//! What a sketch's user should know about it, beyond its numbers.

use serde::{Deserialize, Serialize};

use crate::sketch::algorithm::{Bound, Deletes};
use crate::sketch::state::{Part, Parts, Sketch};

/// Without a declared `alpha`, deletes are blamed for the error only once they have cancelled
/// three quarters of the inserts.
const UNDECLARED_ALPHA: f64 = 4.0;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Warnings {
    /// The error follows the weight inserted, and most of that has been deleted since.
    pub outgrown: bool,
    /// Counts stop at zero, and some delete found nothing.
    pub excess_deletes: bool,
    /// The same where `upper` depends on there being no such delete.
    pub unmatched_deletes: bool,
    pub residue: bool,
}

impl Warnings {
    pub fn or(self, other: Self) -> Self {
        Self {
            outgrown: self.outgrown || other.outgrown,
            excess_deletes: self.excess_deletes || other.excess_deletes,
            unmatched_deletes: self.unmatched_deletes || other.unmatched_deletes,
            residue: self.residue || other.residue,
        }
    }

    pub fn sentences(self) -> Vec<String> {
        let all = [
            (
                self.outgrown,
                "Deletes have outgrown the sketch: its intervals widen with every insert, however \
                 little is left. For things that open and close, use the algorithm `live`.",
            ),
            (
                self.excess_deletes,
                "Some deletes found nothing to delete, and do not cancel later inserts. \
                 If a delete can come before its insert, use the algorithm `double`.",
            ),
            (
                self.unmatched_deletes,
                "A delete matched no insert, so `upper` may be too low and nothing is guaranteed \
                 until the sketch is reset. `lower` still holds.",
            ),
            (
                self.residue,
                "A merge of sketches with other `cells` or another `seed` has widened the intervals \
                 until the sketch empties. Give `live` sketches that you merge the same spec.",
            ),
        ];
        all.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text.to_owned()).collect()
    }
}

impl Sketch {
    /// What its user should know beyond the numbers, in sentences. Usually there is nothing.
    pub fn warnings(&self) -> Vec<String> {
        self.warning_flags().sentences()
    }

    pub(crate) fn warning_flags(&self) -> Warnings {
        let Parts::Plain(part) = &self.parts else { return Warnings::default() };
        let has_excess =
            |deletes| part.excess_deletes > 0 && self.shape.properties.deletes == deletes;
        Warnings {
            outgrown: self.is_outgrown(part),
            excess_deletes: has_excess(Deletes::StopAtZero),
            unmatched_deletes: has_excess(Deletes::Matched),
            residue: part.main.has_residue(),
        }
    }

    /// Whether inserts have passed `alpha` times the total, and the error has passed the worst
    /// that it could be within that plan.
    fn is_outgrown(&self, part: &Part) -> bool {
        let properties = self.shape.properties;
        let (Bound::Counters(rule), Deletes::StopAtZero) = (properties.bound, properties.deletes)
        else {
            return false;
        };
        let total = (part.inserted - (part.deleted - part.excess_deletes)) as f64;
        let planned_error =
            self.spec.alpha.unwrap_or(1.0) * total / (rule.kept)(self.shape.capacity) as f64;
        part.inserted as f64 > self.spec.alpha.unwrap_or(UNDECLARED_ALPHA) * total
            && part.main.max_error() as f64 > planned_error
    }
}
