//! Runs a store on two threads, and connects it to a registry.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::disk::Directory;
use super::header::FileError;
use super::recovery::OpenError;
use super::store::{Durability, Health, Store};
use crate::error::Result;
use crate::registry::{Log, PendingCommand, Purpose, Registry, Ticket};

/// How often the log is synced with `--durability interval`.
const SYNC_EVERY: Duration = Duration::from_millis(250);
/// How often a repair is tried after the disk has failed.
const REPAIR_EVERY: Duration = Duration::from_secs(1);

/// A store with its two threads: one appends, the other writes snapshots.
pub(crate) struct Storage {
    store: Arc<Store>,
    queue: Arc<LogQueue>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// The registry's end of the log.
struct LogQueue {
    /// `None` stops the appending thread.
    pending: Sender<Option<PendingCommand>>,
    health: Arc<Health>,
}

impl Log for LogQueue {
    fn append(&self, record: Vec<u8>, purpose: Purpose) -> Ticket {
        let (entry, ticket) = PendingCommand::new(record, purpose);
        // If the thread has stopped, the entry is dropped, and that fails its ticket.
        let _ = self.pending.send(Some(entry));
        ticket
    }

    fn health(&self) -> Result<()> {
        self.health.check()
    }
}

impl Storage {
    /// Fills `registry` from the directory and becomes its log. Blocks.
    pub(crate) fn open(
        path: &Path,
        durability: Durability,
        registry: &Arc<Registry>,
    ) -> Result<Self, OpenError> {
        let failed = |error| OpenError { path: path.into(), cause: FileError::Io(error) };
        let directory = Directory::lock(path).map_err(failed)?;
        let store = Arc::new(Store::open(Box::new(directory), registry.clone(), durability)?);
        let (pending, queued) = mpsc::channel();
        let (wake, woken) = mpsc::sync_channel(1);
        let appending = store.clone();
        let snapshotting = store.clone();
        let threads = [
            thread::Builder::new()
                .name("log".into())
                .spawn(move || append(&appending, &queued, &wake)),
            thread::Builder::new()
                .name("snapshot".into())
                .spawn(move || take_snapshots(&snapshotting, &woken)),
        ];
        let threads = threads.into_iter().collect::<Result<_, _>>().map_err(failed)?;
        let queue = Arc::new(LogQueue { pending, health: store.health.clone() });
        registry.attach(queue.clone());
        Ok(Self { store, queue, threads: Mutex::new(threads) })
    }

    /// Fails while writes are rejected.
    pub(crate) fn health(&self) -> Result<()> {
        self.store.health.check()
    }

    pub(crate) fn log_bytes(&self) -> u64 {
        self.store.log_bytes.load(Relaxed)
    }

    pub(crate) fn snapshot_count(&self) -> u64 {
        self.store.snapshots.load(Relaxed)
    }

    /// Saves what is queued and leaves a snapshot with an empty log. Blocks.
    pub(crate) fn close(&self) -> Result<()> {
        let _ = self.queue.pending.send(None);
        for thread in self.threads.lock().drain(..) {
            let _ = thread.join();
        }
        if self.log_bytes() == 0 && !self.store.health.needs_repair() {
            return Ok(());
        }
        self.store.discard_spare_log();
        self.store.take_snapshot(false)
    }
}

/// Group commit: the commands that arrive during one sync are saved together by the next.
fn append(store: &Store, queued: &Receiver<Option<PendingCommand>>, wake: &SyncSender<()>) {
    let mut last_sync = Instant::now();
    let mut is_open = true;
    while is_open {
        let first = match queued.recv_timeout(SYNC_EVERY.saturating_sub(last_sync.elapsed())) {
            Err(RecvTimeoutError::Disconnected) => Some(None),
            received => received.ok(),
        };
        let arrived = first.into_iter().chain(queued.try_iter());
        let group: Vec<_> = arrived.inspect(|entry| is_open &= entry.is_some()).flatten().collect();
        if !group.is_empty() {
            store.append(group);
        }
        if last_sync.elapsed() >= SYNC_EVERY {
            let _ = store.sync();
            store.poll_space();
            last_sync = Instant::now();
        }
        if store.wants_snapshot() && !store.health.needs_repair() {
            let _ = wake.try_send(());
        }
    }
}

/// Takes a snapshot when one is due, or when the store needs repair.
fn take_snapshots(store: &Store, woken: &Receiver<()>) {
    loop {
        let is_due = match woken.recv_timeout(REPAIR_EVERY) {
            Ok(()) => store.wants_snapshot(),
            Err(RecvTimeoutError::Timeout) => store.health.needs_repair(),
            Err(RecvTimeoutError::Disconnected) => return,
        };
        if is_due {
            let _ = store.take_snapshot(true);
        }
    }
}
