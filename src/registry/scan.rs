//! Reads of every sketch under some prefixes.

use std::ops::Bound;
use std::sync::Arc;

use super::description::Description;
use super::reply::{Read, Reply, Scan};
use super::slot::Slot;
use super::slots::Registry;
use crate::error::{Code, Error, Result};
use crate::limits::{Budget, Counted, Pool, Reservation, blocking};
use crate::sketch::Digest;

/// How many slots a scan takes from the index at a time.
const SCAN_STEP: usize = 256;

impl Registry {
    pub(crate) async fn scan(&self, scan: &Scan) -> Result<Counted<Reply>> {
        match scan {
            Scan::List { prefixes, after, limit } => {
                let (mut page, mut memory) = (Vec::new(), self.budget.nothing(Pool::Requests));
                let mut slots = self.under(prefixes, after);
                while page.len() < *limit
                    && let Some(slot) = slots.next()
                {
                    if let Some(reply) = self.read_if_present(&slot, &Read::Describe).await? {
                        memory.grow(Description::BYTES)?;
                        page.push(*Box::<Description>::try_from(reply.value)?);
                    }
                }
                Ok(Counted { value: Reply::Page(page), memory })
            }
            Scan::Digest { prefixes, question, range } => {
                let read = Read::Digest(question.clone(), *range);
                let mut sum = Sum::new(&self.budget);
                for (slot, number) in self.under(prefixes, "").zip(1_usize..) {
                    // Small sketches are read in place, and many of them would hold the thread for long.
                    if number.is_multiple_of(8) {
                        tokio::task::yield_now().await;
                    }
                    if let Some(reply) =
                        self.read_if_present(&slot, &read).await.map_err(|it| sum.blame(it))?
                    {
                        sum.add(reply.try_map(Reply::try_into)?).await?;
                    }
                }
                sum.finish().try_map(|digest| Ok(Reply::Digest(digest)))
            }
        }
    }

    async fn read_if_present(&self, slot: &Slot, read: &Read) -> Result<Option<Counted<Reply>>> {
        match self.read_slot(slot, read).await {
            Ok(reply) => Ok(Some(reply)),
            Err(error) if error.code == Code::SketchNotFound => Ok(None),
            Err(error) => Err(error.about(&slot.name)),
        }
    }

    /// The slots under `prefixes` whose names sort after `after`, in order. The
    /// index is locked only while a step is copied.
    pub(super) fn under<'a>(
        &'a self,
        prefixes: &'a [String],
        after: &'a str,
    ) -> impl Iterator<Item = Arc<Slot>> + 'a {
        prefixes.iter().flat_map(move |prefix| {
            let step = move |from: Bound<&str>| {
                let index = self.index.read();
                let slots = index.range::<str, _>((from, Bound::Unbounded)).map(|(_, slot)| slot);
                let slots = slots.take_while(|slot| slot.name.starts_with(prefix));
                slots.take(SCAN_STEP).cloned().collect::<Vec<_>>()
            };
            let start = if after < prefix.as_str() {
                Bound::Included(&**prefix)
            } else {
                Bound::Excluded(after)
            };
            let steps = std::iter::successors(Some(step(start)), move |slots| {
                slots.get(SCAN_STEP - 1).map(|last| step(Bound::Excluded(&last.name)))
            });
            steps.flatten()
        })
    }
}

/// Adds digests up within the memory limit.
pub(crate) struct Sum {
    digest: Box<Digest>,
    memory: Reservation,
    budget: Arc<Budget>,
}

impl Sum {
    pub(crate) fn new(budget: &Arc<Budget>) -> Self {
        Self {
            digest: Box::default(),
            memory: budget.nothing(Pool::Requests),
            budget: budget.clone(),
        }
    }

    pub(crate) async fn add(&mut self, digest: Counted<Box<Digest>>) -> Result<()> {
        let cost = digest.value.memory_bytes();
        self.memory.absorb(digest.memory);
        self.memory.resize(2 * (self.digest.memory_bytes() + cost))?;
        blocking::run_read(cost, || self.digest.add(*digest.value)).await?;
        self.memory.force(self.digest.memory_bytes());
        Ok(())
    }

    /// Says "never" in place of "retry" if the sum so far is what leaves no room.
    pub(crate) fn blame(&self, error: Error) -> Error {
        self.budget.blame(error, self.memory.amount())
    }

    pub(crate) fn finish(self) -> Counted<Box<Digest>> {
        Counted { value: self.digest, memory: self.memory }
    }
}
