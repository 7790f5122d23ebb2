//! The sum of some parts, inserts less deletes. That of a window's older panes is worth keeping,
//! since only the newest change between one read and the next.

use super::tally::{Signed, Tally};
use crate::sketch::state::{Pane, Part};
use crate::sketch::table::{HashKeys, Item, reduce};

/// One of several passes, each of which adds up the items of one range of hashes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Pass {
    pub number: usize,
    pub of: usize,
}

impl Pass {
    pub const ONLY: Self = Self { number: 0, of: 1 };

    /// It uses bits of the hash that choose neither a bucket nor a tag.
    #[inline(always)]
    pub fn takes(self, item: Item<'_>) -> bool {
        self.of == 1
            || reduce(HashKeys::of_tables().hash(item.words) as u32, self.of) == self.number
    }
}

#[derive(Debug, Default)]
pub(super) struct NetTally {
    /// A row for each item that some part tracks among its inserts.
    pub rows: Tally,
    /// The deletes of other items. Those are within the gate, so no list shows them.
    only_deleted: Tally,
}

impl NetTally {
    pub fn of(parts: &[&Part], pass: Pass) -> Self {
        // Panes mostly share their hot items and differ in their cold ones.
        let most_rows = parts.iter().map(|part| part.main.tracked()).sum::<usize>() / pass.of;
        let mut sum = Self { rows: Tally::expecting(most_rows), only_deleted: Tally::default() };
        for part in parts {
            sum.rows.add_summary(&part.main, |item| pass.takes(item));
        }
        for deletes in parts.iter().filter_map(|part| part.deletes.as_deref()) {
            sum.rows.subtract_summary(deletes, |item| pass.takes(item), &mut sum.only_deleted);
        }
        sum
    }

    /// The most memory that [`Self::of`] takes in a single pass.
    pub fn memory_bound(parts: &[&Part]) -> usize {
        parts.iter().flat_map(|part| part.summaries()).map(Tally::memory_bound).sum()
    }

    #[inline]
    pub fn get(&self, item: Item<'_>) -> Signed {
        let difference = self.rows.difference(item).or_else(|| self.only_deleted.difference(item));
        self.rows.base().plus(difference.unwrap_or_default())
    }

    /// The rows of the sum of both.
    pub fn rows_with<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (Item<'a>, Signed)> {
        let ours = self.rows.rows().map(|(item, sum)| (item, sum.plus(other.get(item))));
        let theirs = other.rows.rows().filter(|(item, _)| self.rows.difference(*item).is_none());
        ours.chain(theirs.map(|(item, sum)| (item, sum.plus(self.get(item)))))
    }
}

/// A pane's index and totals. Any write to the pane changes them.
type Stamp = (i64, u64, u64);

fn stamp(pane: &Pane) -> Stamp {
    (pane.index, pane.part.inserted, pane.part.deleted)
}

/// The sum of a run of panes, and what those held then.
#[derive(Debug)]
pub(crate) struct PaneSums {
    stamps: Vec<Stamp>,
    pub(super) tally: NetTally,
}

impl PaneSums {
    pub(super) fn of(panes: &[Pane]) -> Self {
        let parts: Vec<_> = panes.iter().map(|pane| &*pane.part).collect();
        Self { stamps: panes.iter().map(stamp).collect(), tally: NetTally::of(&parts, Pass::ONLY) }
    }

    pub(super) fn panes(&self) -> usize {
        self.stamps.len()
    }

    /// How many of the first of `panes` are still as they were added up.
    pub(super) fn unchanged(&self, panes: &[Pane]) -> usize {
        self.stamps.iter().zip(panes).take_while(|(then, pane)| **then == stamp(pane)).count()
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.stamps)
            + self.tally.rows.memory_bytes()
            + self.tally.only_deleted.memory_bytes()
    }
}
