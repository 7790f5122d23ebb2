//! Applies events a chunk at a time, with exactly the result of applying them one by one.
//!
//! Between two purges, tracked and untracked items touch different state. So each kind can have a
//! loop of its own, in which no branch depends on what a lookup found.

use super::summary::Filtered;
use crate::sketch::algorithm::summarize::{Events, Summarize, Updated, insert_one_by_one};
use crate::sketch::format::StoredFormat;
use crate::sketch::processor::accelerated;
use crate::sketch::table::chunk::Chunk;
use crate::sketch::table::mask::{CHUNK_ITEMS, ItemMask, first, indexes};

impl Filtered {
    /// Inserts items of weight 1.
    ///
    /// An item that is admitted within a chunk stays marked as untracked. Its cells
    /// stay full until the next purge, so its later inserts still reach the table.
    pub(super) fn insert_chunks(
        &mut self,
        text: &[u8],
        start: usize,
        ends: &[u32],
        rules: StoredFormat,
    ) {
        accelerated(
            #[inline(always)]
            move || {
                let mut chunk = Chunk::new();
                let mut start = start;
                for ends in ends.chunks(CHUNK_ITEMS) {
                    let done =
                        match chunk.look_up(&self.table, self.ceilings.keys(), (text, start, ends))
                        {
                            Some(tracked) => {
                                self.insert_until_purge(&chunk, text, ends.len(), tracked, rules)
                            }
                            None => 0,
                        };
                    if done < ends.len() {
                        // A purge moves the entries. Looking up the remaining items again after
                        // each one could take quadratic time.
                        let start = done.checked_sub(1).map_or(start, |last| ends[last] as usize);
                        insert_one_by_one(self, text, start, &ends[done..], rules);
                    }
                    start = ends[ends.len() - 1] as usize;
                }
            },
        );
    }

    /// Inserts the items before the first that may cause a purge, and returns their number.
    #[inline(always)]
    fn insert_until_purge(
        &mut self,
        chunk: &Chunk,
        text: &[u8],
        len: usize,
        tracked: ItemMask,
        rules: StoredFormat,
    ) -> usize {
        let inserted = self.inserted;
        let mut done = len;
        let mut untracked =
            indexes(first(len) & !tracked).map(|index| (index, chunk.stable_hashes[index]));
        while let Some(index) = self.ceilings.absorb_each(&mut untracked) {
            if self.table.len() == self.capacity() {
                done = index;
                break;
            }
            self.inserted = inserted + index as u64 + 1;
            self.insert_slow(chunk.item(text, index), 1, rules);
        }
        self.inserted = inserted + done as u64;
        let counted = tracked & first(done);
        self.table
            .change_each(indexes(counted).map(|index| chunk.positions[index] as usize), |it| {
                it.upper += 1
            });
        self.lower_sum += i64::from(counted.count_ones());
        done
    }

    /// Whether the `total` stays so far above the tracked items' lower bounds that it limits none
    /// of these deletes. Otherwise the order of the deletes would matter.
    pub(super) fn has_room_for(&self, weights: &[i64], total: u64) -> bool {
        let deleted: u64 = weights.iter().map(|&weight| deleted_by(weight)).sum();
        // A delete may also raise a lower bound, by as much as its slack was rounded.
        let rounding = CHUNK_ITEMS as u64 * ((self.gate() >> 16) + 1);
        let room = total.saturating_sub(self.lower_sum.0.max(0).unsigned_abs());
        deleted == 0 || deleted + rounding <= room
    }

    /// Applies the events before the first that may cause a purge.
    #[inline(always)]
    pub(super) fn update_until_purge(
        &mut self,
        events: Events<'_>,
        rules: StoredFormat,
    ) -> Updated {
        let Events { text, start, ends, weights } = events;
        let (mut chunk, mut updated) = (Chunk::new(), Updated::default());
        let keys = self.ceilings.keys();
        let Some(mut tracked) = chunk.look_up(&self.table, keys, (text, start, ends)) else {
            return updated;
        };
        let (inserted, deleted, gate) = (self.inserted, self.deleted, self.gate());
        let mut waiting = first(weights.len());
        loop {
            let untracked = indexes(waiting & !tracked);
            let stop = self.ceilings.update_each(
                untracked.map(|index| (index, chunk.stable_hashes[index], weights[index])),
                self.heavy_threshold,
                &mut updated.excess_deletes,
            );
            let stop = stop.unwrap_or(weights.len());
            for index in indexes(waiting & tracked & first(stop)) {
                let counter = self.table.value_mut(chunk.positions[index] as usize);
                let (lower_change, excess) = counter.update(weights[index], gate);
                self.lower_sum += lower_change;
                updated.excess_deletes += excess;
            }
            let admits = weights.get(stop).is_some_and(|&weight| weight > 0)
                && self.table.len() < self.capacity();
            let done = stop + usize::from(admits);
            for &weight in &weights[updated.events..done] {
                self.inserted += weight.max(0).unsigned_abs();
                self.deleted += deleted_by(weight);
            }
            updated.events = done;
            if !admits {
                (updated.inserted, updated.deleted) =
                    (self.inserted - inserted, self.deleted - deleted);
                return updated;
            }
            self.insert_slow(chunk.item(text, stop), weights[stop].unsigned_abs(), rules);
            waiting &= !first(done);
            tracked |= chunk.admit(text, stop, waiting & !tracked, self.table.len() - 1);
        }
    }
}

#[inline(always)]
fn deleted_by(weight: i64) -> u64 {
    weight.min(0).unsigned_abs()
}
