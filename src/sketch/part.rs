//! The summaries of one stretch of a stream: a whole plain sketch, or one pane.
//!
//! Deletes go to the main summary, or, in Double SpaceSaving± (Zhao et al., arXiv
//! 2309.12623) and in every window, to a second one as if they were inserts. Only
//! the second way still adds up when a delete and its insert are in different parts.

use std::ops::Range;

use super::error::{Error, ensure};
use super::item::Item;
use super::summary::{Shape, Summary};
use super::{Algorithm, Batch, Load, MAX_TOTAL, Weights};
use crate::proto::PartState;

#[derive(Debug, Clone)]
pub(super) struct Part {
    pub inserted: u64,
    pub deleted: u64,
    /// Deleted weight that provably found nothing, where counts stop at zero.
    pub excess_deletes: u64,
    pub main: Summary,
    /// Made by the first delete, where they are counted apart.
    pub deletes: Option<Box<Summary>>,
}

impl Part {
    pub fn new(shape: &Shape) -> Self {
        let main = Summary::new(shape);
        Self { inserted: 0, deleted: 0, excess_deletes: 0, main, deletes: None }
    }

    /// Applies some of a checked batch's events.
    pub fn apply(&mut self, batch: &Batch, events: Range<usize>, shape: &Shape) {
        let (text, ends) = (batch.text(), batch.ends());
        let mut start = events.start.checked_sub(1).map_or(0, |before| ends[before] as usize);
        if let (Summary::Filtered(filtered), Weights::AllInserts) =
            (&mut self.main, batch.weights())
        {
            self.inserted += events.len() as u64;
            return filtered.insert_each(text, start, &ends[events]);
        }
        for index in events {
            let end = ends[index] as usize;
            self.update(Item::within(text, start, end), batch.weight(index), shape);
            start = end;
        }
    }

    /// Applies one checked event.
    #[inline(always)]
    pub fn update(&mut self, item: Item<'_>, weight: i64, shape: &Shape) {
        let size = weight.unsigned_abs();
        if weight > 0 {
            self.inserted += size;
            self.main.insert(item, size);
        } else if weight < 0 {
            if let Some(deletes) = self.deletes_mut(shape) {
                deletes.insert(item, size);
            } else if let Some((found, proven)) = self.main.delete(item, size) {
                let total = self.inserted - (self.deleted - self.excess_deletes);
                self.excess_deletes += size - found.min(total.saturating_sub(proven));
            }
            self.deleted += size;
        }
    }

    #[inline(always)]
    fn deletes_mut(&mut self, shape: &Shape) -> Option<&mut Summary> {
        if self.deletes.is_none() {
            self.deletes = Some(Box::new(Summary::new(&shape.of_deletes()?)));
        }
        self.deletes.as_deref_mut()
    }

    pub fn summaries(&self) -> impl Iterator<Item = &Summary> {
        [&self.main].into_iter().chain(self.deletes.as_deref())
    }

    /// The caller has checked the algorithms and the totals.
    pub fn merge(&mut self, other: &Self, shape: &Shape) {
        self.inserted += other.inserted;
        self.deleted += other.deleted;
        self.excess_deletes += other.excess_deletes;
        self.main.merge(&other.main);
        if let Some(theirs) = &other.deletes
            && let Some(ours) = self.deletes_mut(shape)
        {
            ours.merge(theirs);
        }
    }

    /// Its heap, with the box that holds it.
    pub fn memory_bytes(&self) -> usize {
        let deletes = self.deletes.as_ref().map(|side| size_of::<Summary>() + side.memory_bytes());
        size_of::<Self>() + self.main.memory_bytes() + deletes.unwrap_or(0)
    }

    pub fn full_bytes(shape: &Shape, item_bytes: usize) -> usize {
        let deletes = shape.of_deletes().map(|side| side.full_bytes(item_bytes));
        size_of::<Self>()
            + shape.full_bytes(item_bytes)
            + deletes.map_or(0, |bytes| size_of::<Summary>() + bytes)
    }

    pub fn growth_bound(&self, load: Load, shape: &Shape) -> usize {
        let growth = |side: &Summary, items| side.growth_bound(items, load.long_bytes);
        let deletes = match (&self.deletes, shape.of_deletes()) {
            _ if load.deletes == 0 => 0,
            (Some(side), _) => growth(side, load.deletes),
            (None, Some(side)) => size_of::<Summary>() + growth(&Summary::new(&side), load.deletes),
            (None, None) => 0,
        };
        growth(&self.main, load.inserts) + deletes
    }

    pub fn save(&self, pane: i64) -> PartState {
        PartState {
            pane,
            inserted: self.inserted,
            deleted: self.deleted,
            excess_deletes: self.excess_deletes,
            main: Some(self.main.save()),
            deletes: self.deletes.as_ref().map(|side| side.save()),
        }
    }

    pub fn load(state: &PartState, shape: &Shape) -> Result<Self, Error> {
        let PartState { inserted, deleted, excess_deletes, .. } = *state;
        ensure(inserted.max(deleted) <= MAX_TOTAL, "a total is above 2^63 - 1")?;
        let consistent = match shape.algorithm {
            Algorithm::SpaceSaving => deleted == 0 && excess_deletes == 0,
            Algorithm::Filtered | Algorithm::Integrated if shape.delete_capacity.is_none() => {
                deleted.checked_sub(excess_deletes).is_some_and(|found| found <= inserted)
            }
            _ => excess_deletes == 0,
        };
        ensure(consistent, "its totals disagree")?;
        let main = state.main.as_ref().ok_or_else(|| Error::export("a summary is missing"))?;
        let deletes = match (&state.deletes, shape.of_deletes().filter(|_| deleted > 0)) {
            (Some(side), Some(shape)) => Some(Box::new(Summary::load(side, &shape, deleted, 0)?)),
            (None, None) => None,
            _ => return Err(Error::export("its summary of deletes does not match its totals")),
        };
        let deleted_from_main = if shape.delete_capacity.is_some() { 0 } else { deleted };
        let main = Summary::load(main, shape, inserted, deleted_from_main)?;
        Ok(Self { inserted, deleted, excess_deletes, main, deletes })
    }
}
