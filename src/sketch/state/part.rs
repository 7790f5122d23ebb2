//! A part holds the summaries for one stretch of a stream: all of a sketch without a window, or one
//! pane.
//!
//! Usually deletes go to the main summary. In Double SpaceSaving± (Zhao et al., arXiv 2309.12623)
//! and in every window they go to a second summary, as if they were inserts. That is the only way
//! for counts to add up when a delete and its insert are in different parts.

use std::ops::Range;

use super::load::Load;
use super::weights::WeightTotals;
use crate::proto::PartState;
use crate::sketch::algorithm::{Algorithm, Deletes, Deletion, Events, Shape, Summary};
use crate::sketch::batch::{Batch, MAX_TOTAL, Weights};
use crate::sketch::error::{Error, ensure};
use crate::sketch::spec::{PART_BYTES, SUMMARY_BYTES};
use crate::sketch::table::Item;
use crate::sketch::table::mask::CHUNK_ITEMS;
use crate::sketch::table::stored::StoredSummary;

/// The two reference counts of the `Arc` that holds a pane's part.
pub(super) const ARC_BYTES: usize = 2 * size_of::<usize>();
const _: () = assert!(size_of::<Part>() <= PART_BYTES && size_of::<Summary>() <= SUMMARY_BYTES);
const _: () =
    assert!(ARC_BYTES + size_of::<Part>() + size_of::<Summary>() <= PART_BYTES + SUMMARY_BYTES);

/// This offset lies past the end of any pane, and means that the newest event may be anywhere in
/// it.
const UNKNOWN_OFFSET: u64 = u64::MAX;

/// Where a stored part belongs: the number of its tier, and the index of its pane. Tier 0 is the
/// window's own, and the spec's `tiers` count from 1. Both numbers are 0 without a window.
pub(crate) type PaneId = (u32, i64);

/// A part as it was stored.
pub(crate) struct StoredPart<'a> {
    pub numbers: PartState,
    pub main: Option<StoredSummary<'a>>,
    pub deletes: Option<StoredSummary<'a>>,
}

/// What a batch did.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Applied {
    /// Events older than the window's span, which were left out.
    pub late: u64,
    /// The weight inserted.
    pub inserted: u64,
    /// The weight deleted.
    pub deleted: u64,
    /// The part of `deleted` that provably had nothing to delete.
    pub excess_deletes: u64,
    /// Whether an event moved the window's "now" forward by more than its span, which expired
    /// everything else.
    pub leapt: bool,
    /// Whether the time of such an event proved to be wrong, so that "now" moved back.
    pub undid_leap: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Part {
    pub inserted: u64,
    pub deleted: u64,
    /// Deleted weight that provably had nothing to delete. It is counted only where counts stop at
    /// zero.
    pub excess_deletes: u64,
    /// In a window: the time of the newest event, from the start of the pane.
    pub newest_offset_ms: u64,
    pub main: Summary,
    /// The summary of deletes, where they are counted separately. The first delete creates it.
    pub deletes: Option<Box<Summary>>,
}

/// A source that has evicted items makes the target of a merge allocate its cells. A bound on growth
/// includes those only if the table fills, so such a source counts as endless.
fn items_brought_by(source: &Summary) -> usize {
    if source.gate() > 0 { usize::MAX } else { source.tracked() }
}

impl Part {
    pub fn new(algorithm: Algorithm, shape: &Shape) -> Self {
        let main = Summary::new(algorithm, shape);
        Self {
            inserted: 0,
            deleted: 0,
            excess_deletes: 0,
            newest_offset_ms: UNKNOWN_OFFSET,
            main,
            deletes: None,
        }
    }

    /// The weight inserted less the weight that deletes removed, where counts stop at zero.
    #[inline(always)]
    pub fn total(&self) -> u64 {
        self.inserted - (self.deleted - self.excess_deletes)
    }

    pub(super) fn weights(&self) -> WeightTotals {
        WeightTotals { inserted: self.inserted.into(), deleted: self.deleted.into() }
    }

    /// Applies some of a checked batch's events.
    pub fn apply(&mut self, batch: &Batch, events: Range<usize>, shape: &Shape) -> Applied {
        let Self { inserted, deleted, excess_deletes, .. } = *self;
        match batch.weights() {
            Weights::AllInserts => {
                self.inserted += events.len() as u64;
                let start = batch.start(events.start);
                self.main.insert_each(batch.text(), start, &batch.ends()[events], shape.rules);
            }
            Weights::AllDeletes => self.update_each(batch, events, shape),
            Weights::Each(weights) => {
                for first in events.clone().step_by(CHUNK_ITEMS) {
                    let chunk = first..events.end.min(first + CHUNK_ITEMS);
                    let done = self.update_chunk(batch, chunk.clone(), weights, shape);
                    self.update_each(batch, first + done..chunk.end, shape);
                }
            }
        }
        Applied {
            inserted: self.inserted - inserted,
            deleted: self.deleted - deleted,
            excess_deletes: self.excess_deletes - excess_deletes,
            ..Applied::default()
        }
    }

    /// Applies the first events of a chunk together, and returns their number.
    fn update_chunk(
        &mut self,
        batch: &Batch,
        chunk: Range<usize>,
        weights: &[i64],
        shape: &Shape,
    ) -> usize {
        let (start, weights) = (batch.start(chunk.start), &weights[chunk.clone()]);
        let is_separate = shape.delete_capacity.is_some();
        if is_separate && weights.iter().any(|&weight| weight < 0) {
            return 0;
        }
        let events = Events { text: batch.text(), start, ends: &batch.ends()[chunk], weights };
        let total = self.inserted.saturating_sub(self.deleted - self.excess_deletes);
        let updated = self.main.update_chunk(events, total, shape.rules);
        self.inserted += updated.inserted;
        self.deleted += updated.deleted;
        self.excess_deletes += updated.excess_deletes;
        updated.events
    }

    fn update_each(&mut self, batch: &Batch, events: Range<usize>, shape: &Shape) {
        let mut start = batch.start(events.start);
        for index in events {
            let end = batch.ends()[index] as usize;
            self.update(Item::within(batch.text(), start, end), batch.weight(index), shape);
            start = end;
        }
    }

    /// Applies one checked event.
    #[inline(always)]
    pub fn update(&mut self, item: Item<'_>, weight: i64, shape: &Shape) {
        let size = weight.unsigned_abs();
        if weight > 0 {
            self.inserted += size;
            self.main.insert(item, size, shape.rules);
        } else if weight < 0 {
            if let Some(deletes) = self.deletes_mut(shape) {
                deletes.insert(item, size, shape.rules);
            } else if let Some(Deletion { found, lower_sum }) =
                self.main.delete(item, size, shape.rules)
            {
                // The total must not fall below the sum of the tracked items' lower bounds.
                self.excess_deletes += size - found.min(self.total().saturating_sub(lower_sum));
            }
            self.deleted += size;
        }
    }

    #[inline(always)]
    fn deletes_mut(&mut self, shape: &Shape) -> Option<&mut Summary> {
        if self.deletes.is_none() {
            self.deletes =
                Some(Box::new(Summary::new(self.main.algorithm(), &shape.of_deletes()?)));
        }
        self.deletes.as_deref_mut()
    }

    /// Whether an event of this item is certain not to allocate.
    pub fn needs_no_memory(&self, item: Item<'_>, weight: i64, shape: &Shape) -> bool {
        match weight.signum() {
            1 => self.main.is_tracked(item),
            // Without a separate summary, a delete can admit an item only in `live`. That case is
            // ignored, because rejecting the delete would do more harm than the allocation.
            -1 if shape.delete_capacity.is_some() => {
                self.deletes.as_ref().is_some_and(|it| it.is_tracked(item))
            }
            _ => true,
        }
    }

    pub fn summaries(&self) -> impl Iterator<Item = &Summary> {
        [&self.main].into_iter().chain(self.deletes.as_deref())
    }

    /// The caller has checked that the algorithms match and that the totals do not overflow.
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

    /// Goes from the shape of an open pane back to `shape`.
    pub fn shrink(&mut self, shape: &Shape) {
        self.main.shrink(shape);
        if let Some((deletes, shape)) = self.deletes.as_mut().zip(shape.of_deletes()) {
            deletes.shrink(&shape);
        }
    }

    /// What merging this part brings into the pane that holds `time_ms`.
    pub fn load_at(&self, time_ms: i64) -> Load {
        let deletes = self.deletes.as_deref().map_or(0, items_brought_by);
        let long_bytes = self.summaries().map(Summary::text_bytes).sum();
        Load::at(time_ms, items_brought_by(&self.main), deletes, long_bytes)
    }

    /// The bytes of heap that the part holds, including its own box.
    pub fn memory_bytes(&self) -> usize {
        let deletes =
            self.deletes.as_ref().map(|summary| size_of::<Summary>() + summary.memory_bytes());
        size_of::<Self>() + self.main.memory_bytes() + deletes.unwrap_or(0)
    }

    pub fn growth_bound(&self, load: Load, shape: &Shape) -> usize {
        let growth = |summary: &Summary, items| summary.growth_bound(items, load.long_bytes);
        let deletes = match (&self.deletes, shape.of_deletes()) {
            _ if load.deletes == 0 => 0,
            (Some(summary), _) => growth(summary, load.deletes),
            (None, Some(shape)) => {
                let fresh = Summary::new(self.main.algorithm(), &shape);
                size_of::<Summary>() + growth(&fresh, load.deletes)
            }
            (None, None) => 0,
        };
        let deletes_admit = shape.properties.deletes == Deletes::Matched;
        growth(&self.main, if deletes_admit { load.events() } else { load.inserts }) + deletes
    }

    /// The most that [`Self::memory_bytes`] can grow by merging `other`.
    pub fn merge_growth_bound(&self, other: &Self, shape: &Shape) -> usize {
        let growth = |ours: &Summary, theirs: &Summary| {
            ours.growth_bound(items_brought_by(theirs), theirs.text_bytes())
        };
        let deletes = match (&self.deletes, &other.deletes, shape.of_deletes()) {
            (Some(ours), Some(theirs), _) => growth(ours, theirs),
            (None, Some(theirs), Some(shape)) => {
                SUMMARY_BYTES + growth(&Summary::new(self.main.algorithm(), &shape), theirs)
            }
            _ => 0,
        };
        growth(&self.main, &other.main) + deletes
    }

    /// The part's totals, without its summaries.
    pub fn save(&self, (tier, pane): PaneId) -> PartState {
        let Self { inserted, deleted, excess_deletes, newest_offset_ms, .. } = *self;
        let newest_offset_ms = (newest_offset_ms != UNKNOWN_OFFSET).then_some(newest_offset_ms);
        PartState {
            tier,
            pane,
            inserted,
            deleted,
            excess_deletes,
            newest_offset_ms,
            main: None,
            deletes: None,
        }
    }

    pub fn load(
        stored: &StoredPart<'_>,
        algorithm: Algorithm,
        shape: &Shape,
    ) -> Result<Self, Error> {
        let state = &stored.numbers;
        let PartState { inserted, deleted, excess_deletes, .. } = *state;
        ensure(inserted.max(deleted) <= MAX_TOTAL, "a total is above 2^63 - 1")?;
        let is_separate = shape.delete_capacity.is_some();
        let consistent = match shape.properties.deletes {
            Deletes::Rejected => deleted == 0 && excess_deletes == 0,
            Deletes::StopAtZero | Deletes::Matched if !is_separate => {
                deleted.checked_sub(excess_deletes).is_some_and(|found| found <= inserted)
            }
            Deletes::StopAtZero | Deletes::Matched | Deletes::Signed | Deletes::Separate => {
                excess_deletes == 0
            }
        };
        ensure(consistent, "its totals disagree")?;
        let load = |state, shape: &Shape, inserted, deleted| {
            let mut summary = Summary::new(algorithm, shape);
            summary.load(state, inserted, deleted).map(|()| summary)
        };
        let main = stored.main.as_ref().ok_or_else(|| Error::export("a summary is missing"))?;
        let deletes = match (&stored.deletes, shape.of_deletes().filter(|_| deleted > 0)) {
            (Some(state), Some(shape)) => Some(Box::new(load(state, &shape, deleted, 0)?)),
            (None, None) => None,
            _ => return Err(Error::export("its summary of deletes does not match its totals")),
        };
        let deleted_in_main = match shape.properties.deletes {
            _ if is_separate => 0,
            Deletes::Matched => deleted - excess_deletes,
            Deletes::Rejected | Deletes::StopAtZero | Deletes::Signed | Deletes::Separate => {
                deleted
            }
        };
        let main = load(main, shape, inserted, deleted_in_main)?;
        ensure(main.harmless_deletes() <= excess_deletes, "its totals disagree")?;
        let newest_offset_ms = state.newest_offset_ms.unwrap_or(UNKNOWN_OFFSET);
        Ok(Self { inserted, deleted, excess_deletes, newest_offset_ms, main, deletes })
    }
}
