//! Keeps long work off the threads that serve sockets.

use std::sync::LazyLock;

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::{Semaphore, SemaphorePermit};

/// Work on up to this many bytes is quicker on the async thread than handed to another.
pub(crate) const LIGHT_BYTES: usize = 256 << 10;
/// A read of more than this may take tens of milliseconds, or seconds.
pub(crate) const LONG_BYTES: usize = 4 << 20;

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// With four permits for each core, a small job seldom queues behind huge ones. The cap leaves tokio
/// spare threads, which take over the sockets of a thread that blocks.
static HEAVY_JOBS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new((4 * cores()).min(256)));
/// Long reads have permits of their own, so that no write waits behind them.
static LONG_READS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(cores().clamp(2, 128)));

/// Runs `job`, which touches about `cost` bytes and waits for nothing.
pub(crate) async fn run<T>(cost: usize, job: impl FnOnce() -> T) -> T {
    if cost <= LIGHT_BYTES {
        return job();
    }
    let _permit = HEAVY_JOBS.acquire().await;
    in_place(job)
}

/// A permit for a long read. Acquire it before any lock, since it may be a long wait.
pub(crate) struct LongReadPermit(
    #[expect(dead_code, reason = "held for its drop")] Option<SemaphorePermit<'static>>,
);

impl LongReadPermit {
    pub(crate) async fn acquire() -> Self {
        Self(LONG_READS.acquire().await.ok())
    }

    pub(crate) fn run<T>(&self, job: impl FnOnce() -> T) -> T {
        in_place(job)
    }
}

/// Like [`run`], for the work of a read that holds no lock.
pub(crate) async fn run_read<T>(cost: usize, job: impl FnOnce() -> T) -> T {
    if cost <= LONG_BYTES { run(cost, job).await } else { LongReadPermit::acquire().await.run(job) }
}

/// Whether one thread serves every socket, as it does on one core. Waking another thread or a
/// client then takes the core away from requests that are waiting.
pub(crate) fn has_one_worker() -> bool {
    Handle::try_current().is_ok_and(|runtime| runtime.metrics().num_workers() == 1)
}

pub(super) fn in_place<T>(job: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(job),
        _ => job(),
    }
}
