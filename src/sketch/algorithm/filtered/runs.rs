//! Inserts of weight 1, a run at a time, with the very result of inserting each in turn.
//!
//! Between two purges, counting a tracked item and counting an untracked one touch different
//! state, so each kind can have its own loop. An item that is admitted in the run stays listed as
//! untracked. Its cells have no room until the next purge, so it reaches the table all the same.

use super::Filtered;
use crate::sketch::algorithm::summarize::insert_in_turn;
use crate::sketch::format::StoredFormat;
use crate::sketch::processor::accelerated;
use crate::sketch::table::run::{Members, RUN_ITEMS, Run, first, indexes};

/// Fewer items do not pay for setting up a run.
pub(super) const LEAST_ITEMS: usize = 32;

impl Filtered {
    pub(super) fn insert_runs(
        &mut self,
        text: &[u8],
        start: usize,
        ends: &[u32],
        rules: StoredFormat,
    ) {
        accelerated(
            #[inline(always)]
            move || {
                let (mut run, mut start) = (Run::new(), start);
                for ends in ends.chunks(RUN_ITEMS) {
                    let done =
                        match run.look_up(&self.table, self.ceilings.keys(), (text, start, ends)) {
                            Some(tracked) => {
                                self.insert_until_purge(&run, text, ends.len(), tracked, rules)
                            }
                            None => 0,
                        };
                    if done < ends.len() {
                        // A purge moves the entries. Looking the rest up again could take quadratic time.
                        let start = done.checked_sub(1).map_or(start, |last| ends[last] as usize);
                        insert_in_turn(self, text, start, &ends[done..], rules);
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
        run: &Run,
        text: &[u8],
        len: usize,
        tracked: Members,
        rules: StoredFormat,
    ) -> usize {
        let (inserted, mut done) = (self.inserted, len);
        let mut untracked =
            indexes(first(len) & !tracked).map(|index| (index, run.stable_hashes[index]));
        while let Some(index) = self.ceilings.absorb_each(&mut untracked) {
            if self.table.len() == self.capacity() {
                done = index;
                break;
            }
            self.inserted = inserted + index as u64 + 1;
            self.insert_plainly(run.item(text, index), 1, rules);
        }
        self.inserted = inserted + done as u64;
        let counted = tracked & first(done);
        self.table.change_each(indexes(counted).map(|index| run.positions[index] as usize), |it| {
            it.upper += 1
        });
        self.proven += i64::from(counted.count_ones());
        done
    }
}
