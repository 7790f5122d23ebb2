//! What the server may use, and who holds it. Nothing large is allocated
//! before it is reserved here.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use bytesize::ByteSize;
use parking_lot::Mutex;

use crate::error::{Code, Error, Result};

/// The code, the threads' stacks and the allocator's own use.
const PROCESS_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pool {
    /// Bytes of requests and replies in flight.
    Requests,
    /// Bytes of sketches and idempotency keys.
    Contents,
    Sketches,
    /// Sketches with series of their own on the metrics page.
    Series,
    /// The same, for those whose spec asks for top items.
    TopSeries,
}

#[derive(Debug)]
pub(crate) struct Budget {
    max_memory: usize,
    /// For requests and state together.
    usable_bytes: usize,
    max_sketches: usize,
    max_series: usize,
    used: [AtomicUsize; 5],
    /// Weight inserted into and deleted from sketches that got no series. It is kept for
    /// the process, since a counter must not fall when a partition moves away.
    pub(crate) other_weights: Mutex<[f64; 2]>,
}

impl Budget {
    pub(crate) fn new(max_memory: usize, max_sketches: usize, max_series: usize) -> Arc<Self> {
        let process = PROCESS_BYTES.min(max_memory / 4);
        let usable_bytes = max_memory - process - Self::connection_bytes(max_memory);
        let (used, other_weights) = Default::default();
        Arc::new(Self { max_memory, usable_bytes, max_sketches, max_series, used, other_weights })
    }

    /// The share that is left to connections' buffers.
    pub(crate) fn connection_bytes(max_memory: usize) -> usize {
        max_memory / 8
    }

    pub(crate) fn max_memory(&self) -> usize {
        self.max_memory
    }

    pub(crate) fn used(&self, pool: Pool) -> usize {
        self.used[pool as usize].load(Relaxed)
    }

    pub(crate) fn limit(&self, pool: Pool) -> usize {
        match pool {
            Pool::Requests => self.usable_bytes.saturating_sub(self.used(Pool::Contents)),
            // A full server keeps a third for requests, so that it can be read and emptied.
            Pool::Contents => self.usable_bytes / 3 * 2,
            Pool::Sketches => self.max_sketches,
            Pool::Series | Pool::TopSeries => self.max_series,
        }
    }

    pub(crate) fn nothing(self: &Arc<Self>, pool: Pool) -> Reservation {
        Reservation { budget: self.clone(), pool, amount: 0 }
    }

    pub(crate) fn reserve(self: &Arc<Self>, pool: Pool, amount: usize) -> Result<Reservation> {
        let mut reservation = self.nothing(pool);
        reservation.resize(amount)?;
        Ok(reservation)
    }

    /// Reserves one place if there is one. Unlike `reserve`, it formats no error if there is none.
    pub(crate) fn one_if_free(self: &Arc<Self>, pool: Pool) -> Option<Reservation> {
        (self.used(pool) < self.limit(pool)).then(|| self.reserve(pool, 1).ok()).flatten()
    }

    /// Working memory for a read. The estimate is capped, so that the largest
    /// sketch can still be read when little else is going on.
    pub(crate) fn workspace(self: &Arc<Self>, estimate: usize) -> Result<Reservation> {
        self.reserve(Pool::Requests, estimate.min(self.limit(Pool::Requests) / 2))
    }

    /// Refuses a sketch that, once full, could not be snapshotted or merged.
    pub(crate) fn check_plan(&self, bytes: u64) -> Result<()> {
        let most = (self.limit(Pool::Contents) / 2) as u64;
        if bytes <= most {
            return Ok(());
        }
        Err(Code::MemoryFull.because(format!(
            "this sketch would take {} when full, and one sketch may take {}; \
             choose a smaller size or raise --max-memory",
            ByteSize(bytes),
            ByteSize(most),
        )))
    }

    fn refusal(&self, pool: Pool, wanted: usize) -> Error {
        let limit = ByteSize(self.max_memory as u64);
        match pool {
            Pool::Requests if wanted <= self.limit(pool) => overloaded(),
            Pool::Requests => Code::MemoryFull.because(format!(
                "this request needs {}, more than --max-memory {limit} leaves for requests; \
                 send or ask for less at a time, or raise the limit",
                ByteSize(wanted as u64),
            )),
            Pool::Contents => Code::MemoryFull.because(format!(
                "the sketches fill their share of --max-memory {limit}; \
                 drop some, give them a ttl, or raise the limit"
            )),
            Pool::Sketches | Pool::Series | Pool::TopSeries => {
                Code::TooManySketches.because(format!(
                    "there are {} sketches; drop some or raise --max-sketches",
                    self.limit(pool)
                ))
            }
        }
    }
}

fn overloaded() -> Error {
    Code::Overloaded
        .because("requests in flight fill the memory that --max-memory leaves them; retry shortly")
}

/// A share of one pool, given back when dropped.
#[derive(Debug)]
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    pool: Pool,
    amount: usize,
}

impl Reservation {
    pub(crate) fn pool(&self) -> Pool {
        self.pool
    }

    pub(crate) fn amount(&self) -> usize {
        self.amount
    }

    pub(crate) fn grow(&mut self, extra: usize) -> Result<()> {
        self.resize(self.amount.saturating_add(extra))
    }

    pub(crate) fn resize(&mut self, amount: usize) -> Result<()> {
        let Some(extra) = amount.checked_sub(self.amount).filter(|&extra| extra > 0) else {
            self.force(amount);
            return Ok(());
        };
        let budget = &self.budget;
        if self.pool == Pool::Contents
            && budget.used(Pool::Contents).saturating_add(extra) <= budget.limit(Pool::Contents)
            && budget.used(Pool::Requests) + extra > budget.limit(Pool::Requests)
        {
            return Err(overloaded());
        }
        let limit = budget.limit(self.pool);
        budget.used[self.pool as usize]
            .fetch_update(Relaxed, Relaxed, |used| {
                used.checked_add(extra).filter(|&sum| sum <= limit)
            })
            .map_err(|_| budget.refusal(self.pool, amount))?;
        self.amount = amount;
        Ok(())
    }

    /// Resizes whatever the limit says, to record what is in fact held.
    pub(crate) fn force(&mut self, amount: usize) {
        if amount != self.amount {
            self.budget.used[self.pool as usize]
                .fetch_add(amount.wrapping_sub(self.amount), Relaxed);
            self.amount = amount;
        }
    }

    /// Keeps `bytes` counted until their last user, perhaps a slow socket, drops them.
    pub(crate) fn attach(mut self, bytes: Vec<u8>) -> Bytes {
        self.force(bytes.capacity());
        self.hold(bytes)
    }

    /// The same for a share of a buffer.
    pub(crate) fn attach_shared(mut self, bytes: Bytes) -> Bytes {
        self.force(bytes.len());
        self.hold(bytes)
    }

    fn hold(self, bytes: impl AsRef<[u8]> + Send + 'static) -> Bytes {
        struct Counted<B>(B, #[expect(dead_code, reason = "held for its drop")] Reservation);
        impl<B: AsRef<[u8]>> AsRef<[u8]> for Counted<B> {
            fn as_ref(&self) -> &[u8] {
                self.0.as_ref()
            }
        }
        Bytes::from_owner(Counted(bytes, self))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.force(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_says_whether_waiting_can_help() {
        let budget = Budget::new(64 << 20, 1, 1);
        let room = budget.limit(Pool::Requests);
        let held = budget.reserve(Pool::Requests, room).unwrap();
        assert_eq!(budget.reserve(Pool::Requests, 1).unwrap_err().code, Code::Overloaded);
        assert_eq!(budget.reserve(Pool::Contents, 1).unwrap_err().code, Code::Overloaded);
        drop(held);
        assert_eq!(budget.used(Pool::Requests), 0);
        assert_eq!(budget.reserve(Pool::Requests, room + 1).unwrap_err().code, Code::MemoryFull);
        assert_eq!(budget.reserve(Pool::Contents, usize::MAX).unwrap_err().code, Code::MemoryFull);
    }

    #[test]
    fn a_reply_stays_counted_until_its_last_user_drops_it() {
        let budget = Budget::new(64 << 20, 1, 1);
        let bytes = budget.nothing(Pool::Requests).attach(vec![0; 1000]);
        let tail = bytes.slice(999..);
        drop(bytes);
        assert_eq!(budget.used(Pool::Requests), 1000);
        drop(tail);
        assert_eq!(budget.used(Pool::Requests), 0);
    }
}
