//! The write-ahead log and its snapshots, in local files. docs/storage.md has the bytes.

pub(crate) mod archive;
mod disk;
mod header;
mod log_writer;
mod recovery;
mod room;
pub(crate) mod salvage;
mod segment;
mod store;
#[cfg(any(test, fuzzing))]
pub(crate) mod testing;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::disk::Directory;
pub(crate) use self::disk::sync_directory;
pub(crate) use self::header::Flaw;
pub(crate) use self::recovery::OpenError;
pub(crate) use self::store::Durability;
use self::store::{Failure, Store};
use crate::error::Result;
use crate::registry::{Log, Pending, Purpose, Registry, Ticket};

/// How often the log is synced with `--durability interval`.
const SYNC_EVERY: Duration = Duration::from_millis(250);
const REPAIR_EVERY: Duration = Duration::from_secs(1);

/// A store with its two threads: one appends, the other writes snapshots.
pub(crate) struct Storage {
    store: Arc<Store>,
    queue: Arc<Queue>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct Queue {
    /// `None` stops the appending thread.
    pending: Sender<Option<Pending>>,
    failure: Arc<Failure>,
}

impl Log for Queue {
    fn append(&self, record: Vec<u8>, purpose: Purpose) -> Ticket {
        let (entry, ticket) = Pending::new(record, purpose);
        // Once closed, the dropped entry refuses the ticket.
        let _ = self.pending.send(Some(entry));
        ticket
    }

    fn health(&self) -> Result<()> {
        self.failure.check()
    }
}

impl Storage {
    /// Fills `registry` from the directory and becomes its log. Blocks.
    pub(crate) fn open(
        path: &Path,
        durability: Durability,
        registry: &Arc<Registry>,
    ) -> Result<Self, OpenError> {
        let failed = |error| OpenError { path: path.into(), flaw: Flaw::Io(error) };
        let directory = Directory::lock(path).map_err(failed)?;
        let store = Arc::new(Store::open(Box::new(directory), registry.clone(), durability)?);
        let (pending, queued) = mpsc::channel();
        let (wake, woken) = mpsc::sync_channel(1);
        let (appending, snapshotting) = (store.clone(), store.clone());
        let threads = [
            thread::Builder::new()
                .name("log".into())
                .spawn(move || append(&appending, &queued, &wake)),
            thread::Builder::new()
                .name("snapshot".into())
                .spawn(move || maintain(&snapshotting, &woken)),
        ];
        let threads = threads.into_iter().collect::<Result<_, _>>().map_err(failed)?;
        let queue = Arc::new(Queue { pending, failure: store.failure.clone() });
        registry.attach(queue.clone());
        Ok(Self { store, queue, threads: Mutex::new(threads) })
    }

    /// Why writes are refused, if they are.
    pub(crate) fn health(&self) -> Result<()> {
        self.store.health()
    }

    pub(crate) fn log_bytes(&self) -> u64 {
        self.store.log_bytes.load(Relaxed)
    }

    pub(crate) fn snapshots(&self) -> u64 {
        self.store.snapshots.load(Relaxed)
    }

    /// Saves what is queued and leaves a snapshot with an empty log. Blocks.
    pub(crate) fn close(&self) -> Result<()> {
        let _ = self.queue.pending.send(None);
        for thread in self.threads.lock().drain(..) {
            let _ = thread.join();
        }
        if self.log_bytes() == 0 && !self.store.failure.needs_repair() {
            return Ok(());
        }
        self.store.discard_spare_log();
        self.store.checkpoint(false)
    }
}

/// Group commit: the commands that arrive during one sync are saved together by the next.
fn append(store: &Store, queued: &Receiver<Option<Pending>>, wake: &SyncSender<()>) {
    let mut synced = Instant::now();
    let mut is_open = true;
    while is_open {
        let first = match queued.recv_timeout(SYNC_EVERY.saturating_sub(synced.elapsed())) {
            Err(RecvTimeoutError::Disconnected) => Some(None),
            received => received.ok(),
        };
        let arrived = first.into_iter().chain(queued.try_iter());
        let group: Vec<_> = arrived.inspect(|entry| is_open &= entry.is_some()).flatten().collect();
        if !group.is_empty() {
            store.append(group);
        }
        if synced.elapsed() >= SYNC_EVERY {
            let _ = store.sync();
            store.look_at_room();
            synced = Instant::now();
        }
        if store.wants_checkpoint() && !store.failure.needs_repair() {
            let _ = wake.try_send(());
        }
    }
}

fn maintain(store: &Store, woken: &Receiver<()>) {
    loop {
        let is_due = match woken.recv_timeout(REPAIR_EVERY) {
            Ok(()) => store.wants_checkpoint(),
            Err(RecvTimeoutError::Timeout) => store.failure.needs_repair(),
            Err(RecvTimeoutError::Disconnected) => return,
        };
        if is_due {
            let _ = store.checkpoint(true);
        }
    }
}
