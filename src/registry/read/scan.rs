//! Reads of every sketch under some prefixes.

use std::sync::Arc;

use super::single::read_slot;
use crate::error::{Code, Error, Result};
use crate::limits::{Budget, Pool, Reservation, Reserved, blocking};
use crate::registry::messages::{Description, Read, Reply, Scan};
use crate::registry::slots::{Slot, SlotTable};
use crate::sketch::Digest;

pub(crate) async fn scan(slots: &SlotTable, scan: &Scan) -> Result<Reserved<Reply>> {
    match scan {
        Scan::List { prefixes, after, limit } => {
            let mut page = Vec::new();
            let mut memory = slots.budget.empty_reservation(Pool::Requests);
            let mut candidates = slots.under(prefixes, after);
            while page.len() < *limit
                && let Some(slot) = candidates.next()
            {
                if let Some(reply) = read_if_present(slots, &slot, &Read::Describe).await? {
                    memory.grow(Description::BYTES)?;
                    page.push(*Box::<Description>::try_from(reply.value)?);
                }
            }
            Ok(Reserved { value: Reply::Page(page), memory })
        }
        Scan::Digest { prefixes, question, range } => {
            let read = Read::Digest(question.clone(), *range);
            let mut sum = DigestSum::new(&slots.budget);
            for (slot, number) in slots.under(prefixes, "").zip(1_usize..) {
                // Small sketches are read on this thread, and many of them would hold it for long.
                if number.is_multiple_of(8) {
                    tokio::task::yield_now().await;
                }
                let reply = read_if_present(slots, &slot, &read).await;
                if let Some(reply) = reply.map_err(|error| sum.permanent_if_oversized(error))? {
                    sum.add(reply.try_map(Reply::try_into)?).await?;
                }
            }
            sum.finish().try_map(|digest| Ok(Reply::Digest(digest)))
        }
    }
}

async fn read_if_present(
    slots: &SlotTable,
    slot: &Slot,
    read: &Read,
) -> Result<Option<Reserved<Reply>>> {
    match read_slot(slots, slot, read).await {
        Ok(reply) => Ok(Some(reply)),
        Err(error) if error.code == Code::SketchNotFound => Ok(None),
        Err(error) => Err(error.about(&slot.name)),
    }
}

/// Adds digests up within the memory limit.
pub(crate) struct DigestSum {
    digest: Box<Digest>,
    memory: Reservation,
    budget: Arc<Budget>,
}

impl DigestSum {
    pub(crate) fn new(budget: &Arc<Budget>) -> Self {
        Self {
            digest: Box::default(),
            memory: budget.empty_reservation(Pool::Requests),
            budget: budget.clone(),
        }
    }

    pub(crate) async fn add(&mut self, digest: Reserved<Box<Digest>>) -> Result<()> {
        let cost = digest.value.memory_bytes();
        self.memory.absorb(digest.memory);
        self.memory.resize(2 * (self.digest.memory_bytes() + cost))?;
        blocking::run_read(cost, || self.digest.add(*digest.value)).await?;
        self.memory.force(self.digest.memory_bytes());
        Ok(())
    }

    /// Makes a transient lack of memory permanent if the sum itself holds the missing memory.
    pub(crate) fn permanent_if_oversized(&self, error: Error) -> Error {
        self.budget.permanent_if_oversized(error, self.memory.amount())
    }

    pub(crate) fn finish(self) -> Reserved<Box<Digest>> {
        Reserved { value: self.digest, memory: self.memory }
    }
}
