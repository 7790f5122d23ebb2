use super::Filtered;
use crate::sketch::algorithm::summarize::insert_one_by_one;
use crate::sketch::format::StoredFormat;
use crate::sketch::processor::accelerated;
use crate::sketch::table::chunk::{CHUNK_ITEMS, Chunk, ItemMask, first, indexes};

/// Setting up a chunk costs more than it saves for fewer items than this.
pub(super) const MIN_CHUNKED_ITEMS: usize = 32;

impl Filtered {
    /// Inserts items of weight 1 a chunk at a time, with exactly the result of inserting them one
    /// by one.
    ///
    /// Between two purges, tracked and untracked items touch different state, so each kind can have
    /// its own loop. An item that is admitted within a chunk stays marked as untracked. Its cells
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
                let (mut chunk, mut start) = (Chunk::new(), start);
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
}
