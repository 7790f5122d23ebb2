//! Keeps long work off the threads that serve sockets.

use std::sync::LazyLock;

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::Semaphore;

/// Work on up to this many bytes is quicker done in place than handed over.
pub(crate) const LIGHT_BYTES: usize = 256 << 10;

/// With four for each core, a middling job seldom queues behind huge ones. The cap leaves tokio
/// spare threads, which take over the sockets of a thread that blocks.
static HEAVY_JOBS: LazyLock<Semaphore> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Semaphore::new((4 * cores).min(256))
});

/// Runs `job`, which touches about `cost` bytes and waits for nothing.
pub(crate) async fn run<T>(cost: usize, job: impl FnOnce() -> T) -> T {
    if cost <= LIGHT_BYTES || Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        return job();
    }
    let _permit = HEAVY_JOBS.acquire().await;
    tokio::task::block_in_place(job)
}
