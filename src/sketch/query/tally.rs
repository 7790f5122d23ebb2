//! Sums and differences of summaries, item by item.
//!
//! A summary says `0..=gate` of every item that it lacks. The sum of
//! those defaults is kept once, as the base, and a row holds only how an item
//! differs from it. So adding a summary takes time for its own items alone.

use crate::sketch::algorithm::{Estimate, Summary};
use crate::sketch::table::{Item, Table};

/// An interval that may reach below zero. Its arithmetic wraps: a difference from the
/// base may not fit, but the sum with the base does, since no total passes 2^63 - 1.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Signed {
    pub count: i64,
    pub lower: i64,
    pub upper: i64,
}

impl Signed {
    #[inline(always)]
    pub fn of(estimate: Estimate) -> Self {
        Self { count: estimate.count, lower: estimate.lower as i64, upper: estimate.upper as i64 }
    }

    /// The interval of the item's count taken away.
    #[inline(always)]
    pub fn negated(self) -> Self {
        Self {
            count: self.count.wrapping_neg(),
            lower: self.upper.wrapping_neg(),
            upper: self.lower.wrapping_neg(),
        }
    }

    #[inline(always)]
    pub fn plus(self, other: Self) -> Self {
        Self {
            count: self.count.wrapping_add(other.count),
            lower: self.lower.wrapping_add(other.lower),
            upper: self.upper.wrapping_add(other.upper),
        }
    }

    /// Stopped at zero; but an unbiased count is left as it is, or it would be biased.
    #[inline(always)]
    pub fn stopped(self, unbiased: bool) -> Estimate {
        Estimate {
            count: if unbiased { self.count } else { self.count.max(0) },
            lower: self.lower.max(0).unsigned_abs(),
            upper: self.upper.max(0).unsigned_abs(),
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Tally {
    differences: Table<Signed>,
    base: Signed,
}

impl Default for Tally {
    fn default() -> Self {
        Self { differences: Table::new(usize::MAX), base: Signed::default() }
    }
}

#[inline(always)]
fn beyond(estimate: Estimate, gate: u64) -> Signed {
    Signed { upper: estimate.upper.wrapping_sub(gate) as i64, ..Signed::of(estimate) }
}

impl Tally {
    /// A tally of at most `rows` rows, and probably about half as many.
    pub fn expecting(rows: usize) -> Self {
        let mut differences = Table::new(rows);
        differences.reserve(rows / 2);
        Self { differences, base: Signed::default() }
    }

    /// The most memory that a summary's rows add to a tally. While a table or its text grows, the
    /// old and the new are both held.
    pub fn memory_bound(summary: &Summary) -> usize {
        const ROW_BYTES: usize = 112;
        summary.tracked() * ROW_BYTES + summary.text_bytes() * 9 / 4
    }

    pub fn add<'a>(&mut self, rows: impl Iterator<Item = (Item<'a>, Estimate)>, gate: u64) {
        self.base = self.base.plus(Signed::of(Estimate::at_most(gate)));
        rows.for_each(|(item, estimate)| self.add_row(item, beyond(estimate, gate)));
    }

    /// Adds the rows that are `wanted`.
    pub fn add_summary(&mut self, summary: &Summary, wanted: impl Fn(Item<'_>) -> bool) {
        let gate = summary.gate();
        self.base = self.base.plus(Signed::of(Estimate::at_most(gate)));
        summary.for_each_row(|item, estimate| {
            if wanted(item) {
                self.add_row(item, beyond(estimate, gate));
            }
        });
    }

    #[inline(always)]
    fn add_row(&mut self, item: Item<'_>, difference: Signed) {
        match self.differences.get_mut(item) {
            Some(sum) => *sum = sum.plus(difference),
            None => self.differences.push(item, difference),
        }
    }

    /// Call it after all the additions. An item that has no row here gets one in `others`.
    pub fn subtract_summary(
        &mut self,
        summary: &Summary,
        wanted: impl Fn(Item<'_>) -> bool,
        others: &mut Self,
    ) {
        let gate = summary.gate();
        self.base = self.base.plus(Signed::of(Estimate::at_most(gate)).negated());
        summary.for_each_row(|item, estimate| {
            let difference = beyond(estimate, gate).negated();
            match self.differences.get_mut(item) {
                Some(sum) => *sum = sum.plus(difference),
                None if wanted(item) => others.add_row(item, difference),
                None => {}
            }
        });
    }

    pub fn base(&self) -> Signed {
        self.base
    }

    /// How an item differs from the base, if it has a row.
    #[inline]
    pub fn difference(&self, item: Item<'_>) -> Option<Signed> {
        self.differences.get(item)
    }

    pub fn get(&self, item: Item<'_>) -> Signed {
        self.base.plus(self.difference(item).unwrap_or_default())
    }

    pub fn rows(&self) -> impl Iterator<Item = (Item<'_>, Signed)> {
        self.differences.iter().map(|(item, difference)| (item, self.base.plus(difference)))
    }

    /// Drops the half of the rows with the least `upper`, and returns how far that raised the base.
    pub fn halve(&mut self) -> u64 {
        let mut rise = 0;
        let count = self.len().div_ceil(2);
        self.differences.evict(count, |row| row.upper, |_, row| rise = row.upper.max(rise));
        self.differences.for_each_mut(|_, row| row.upper = row.upper.wrapping_sub(rise));
        self.base.upper = self.base.upper.wrapping_add(rise);
        rise.unsigned_abs()
    }

    pub fn len(&self) -> usize {
        self.differences.len()
    }

    pub fn text_bytes(&self) -> usize {
        self.differences.held_text_bytes()
    }

    pub fn memory_bytes(&self) -> usize {
        self.differences.memory_bytes()
    }
}
