//! From estimates to an answer: the one place that ranks rows and says which are guaranteed.

use std::cmp::Reverse;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::question::{Mode, Rank, Threshold};
use super::warnings::Warnings;
use crate::sketch::algorithm::Estimate;
use crate::sketch::state::timestamp;
use crate::sketch::table::Item;

/// One item, with `lower <= true count <= upper`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Row {
    /// The item.
    #[cfg_attr(feature = "server", schema(example = "/home"))]
    pub item: String,
    /// The algorithm's estimate. Only `unbiased-double` gives negative ones.
    pub count: i64,
    /// The least that the count can be.
    pub lower: u64,
    /// The most that the count can be.
    pub upper: u64,
    /// In a top-k: no item left out can be higher. Among heavy hitters: it surely
    /// reaches the threshold. In a query: the count is exact.
    pub guaranteed: bool,
}

/// The answer to a question.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Answer {
    /// The rows.
    pub items: Vec<Row>,
    /// The weight inserted less the weight deleted.
    pub total: u64,
    /// No item's interval, listed or not, is wider.
    pub max_error: u64,
    /// Whether every count is certain: `max_error` is 0, and no warning says that it may not hold.
    pub exact: bool,
    /// Where bounds are only probable: the chance that one item's hold.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(minimum = 0, maximum = 1))]
    pub confidence: Option<f64>,
    /// For heavy hitters: the least count that qualifies.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(format = "uint64"))]
    pub threshold: Option<u64>,
    /// For heavy hitters: false if an untracked item might qualify.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub complete: Option<bool>,
    /// For a window: the start of the time covered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(value_type = Option<String>, format = DateTime))]
    pub from: Option<Timestamp>,
    /// For a window: the end of the time covered, exclusive.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(value_type = Option<String>, format = DateTime))]
    pub to: Option<Timestamp>,
    /// What the reader should know beyond the numbers. Absent when there is nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// What holds for all the items of a read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Overview {
    /// No bound or error is higher.
    pub weight: u64,
    pub total: u64,
    pub max_error: u64,
    /// The most that an item without a row has.
    pub gate: u64,
    pub failure_chance: Option<f64>,
    pub covered_ms: Option<(i64, i64)>,
    pub warnings: Warnings,
}

impl Overview {
    pub fn confidence(&self) -> Option<f64> {
        self.failure_chance.map(|chance| (1.0 - chance).clamp(0.0, 1.0))
    }

    pub fn upper_holds(&self) -> bool {
        !self.warnings.unmatched_deletes
    }

    pub fn row(&self, item: &[u8], estimate: Estimate, guaranteed: bool) -> Row {
        let Estimate { count, lower, upper } = estimate;
        let guaranteed = guaranteed && self.failure_chance.is_none() && self.upper_holds();
        Row { item: String::from_utf8_lossy(item).into_owned(), count, lower, upper, guaranteed }
    }

    fn answer(&self, items: Vec<Row>) -> Answer {
        Answer {
            items,
            total: self.total,
            max_error: self.max_error,
            exact: self.max_error == 0 && self.upper_holds(),
            confidence: self.confidence(),
            threshold: None,
            complete: None,
            from: self.covered_ms.map(|(from, _)| timestamp(from)),
            to: self.covered_ms.map(|(_, to)| timestamp(to)),
            warnings: self.warnings.sentences(),
        }
    }

    pub fn query(&self, items: &[String], estimate: impl Fn(Item<'_>) -> Estimate) -> Answer {
        let rows = items.iter().map(|item| {
            let estimate = estimate(Item::new(item.as_bytes()));
            self.row(item.as_bytes(), estimate, estimate.lower == estimate.upper)
        });
        self.answer(rows.collect())
    }

    pub fn top_k<'a>(
        &self,
        rows: impl Iterator<Item = (Item<'a>, Estimate)>,
        k: usize,
        rank: Rank,
    ) -> Answer {
        let score = |estimate: &Estimate| match rank {
            Rank::Count => estimate.count,
            Rank::Lower => estimate.lower as i64,
            Rank::Upper => estimate.upper as i64,
        };
        let mut unlisted = self.gate;
        let live = rows.filter(|(_, estimate)| estimate.upper > 0);
        let top = highest(live, k, score, |left_out| unlisted = unlisted.max(left_out.upper));
        let rows = top.into_iter().map(|(item, e)| self.row(item, e, e.lower >= unlisted));
        self.answer(rows.collect())
    }

    pub fn heavy_hitters<'a>(
        &self,
        rows: impl Iterator<Item = (Item<'a>, Estimate)>,
        threshold: Threshold,
        mode: Mode,
    ) -> Answer {
        let threshold = threshold.count(self.total);
        let heavy = rows.filter(|(_, estimate)| match mode {
            Mode::NoFalseNegatives => estimate.upper >= threshold,
            Mode::NoFalsePositives => estimate.lower >= threshold,
        });
        let heavy = highest(heavy, usize::MAX, |estimate| estimate.count, |_| {});
        let rows = heavy.into_iter().map(|(item, e)| self.row(item, e, e.lower >= threshold));
        let complete = Some(self.gate < threshold && self.upper_holds());
        Answer { threshold: Some(threshold), complete, ..self.answer(rows.collect()) }
    }
}

/// The `k >= 1` rows of highest score, ties by item, holding no more than `2 k` at a time.
pub(crate) fn highest<'a, T>(
    rows: impl Iterator<Item = (Item<'a>, T)>,
    k: usize,
    score: impl Fn(&T) -> i64,
    mut left_out: impl FnMut(T),
) -> Vec<(&'a [u8], T)> {
    let order = |(item, value): &(&'a [u8], T)| (Reverse(score(value)), *item);
    let mut top = Vec::new();
    let mut least_score = i64::MIN;
    for (item, value) in rows {
        if score(&value) < least_score {
            left_out(value);
            continue;
        }
        top.push((item.bytes, value));
        if top.len() / 2 >= k {
            least_score = score(&top.select_nth_unstable_by_key(k - 1, order).1.1);
            top.drain(k..).for_each(|(_, value)| left_out(value));
        }
    }
    top.sort_unstable_by_key(order);
    top.drain(k.min(top.len())..).for_each(|(_, value)| left_out(value));
    top
}
