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
use crate::limits::blocking;
use crate::registry::{Log, PendingCommand, Purpose, Registry, Ticket};

/// How often the log is synced with `--durability interval`.
const SYNC_EVERY: Duration = Duration::from_millis(250);
/// How often a repair is tried after the disk has failed.
const REPAIR_EVERY: Duration = Duration::from_secs(1);

/// A group that keeps growing is closed after this many rounds of the other tasks.
const MAX_GROUP_YIELDS: usize = 8;

/// A store with its two threads: one appends, the other writes snapshots.
pub(crate) struct Storage {
    store: Arc<Store>,
    queue: Arc<LogQueue>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// The registry's end of the log.
struct LogQueue {
    group: Arc<Mutex<OpenGroup>>,
    health: Arc<Health>,
}

/// The commands that the appending thread has not been given yet.
struct OpenGroup {
    commands: Vec<PendingCommand>,
    /// `None` stops the appending thread.
    closed_groups: Sender<Option<Vec<PendingCommand>>>,
}

impl OpenGroup {
    fn close(&mut self) {
        // If the thread has stopped, the commands are dropped, and that fails their tickets.
        let _ = self.closed_groups.send(Some(std::mem::take(&mut self.commands)));
    }
}

/// Lets the requests that have already arrived join the group, since a sync costs more than
/// decoding a batch does. It waits for nothing that has not arrived.
async fn close_when_quiet(group: Arc<Mutex<OpenGroup>>) {
    for _ in 0..MAX_GROUP_YIELDS {
        let commands = group.lock().commands.len();
        tokio::task::yield_now().await;
        if group.lock().commands.len() == commands {
            break;
        }
    }
    group.lock().close();
}

impl Log for LogQueue {
    fn append(&self, record: Vec<u8>, purpose: Purpose) -> Ticket {
        let (command, ticket) = PendingCommand::new(record, purpose);
        let mut group = self.group.lock();
        group.commands.push(command);
        // With several cores, it is quicker to sync one group while the next is decoded.
        if !blocking::has_one_worker() {
            group.close();
        } else if group.commands.len() == 1 {
            drop(group);
            tokio::spawn(close_when_quiet(self.group.clone()));
        }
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
        let (closed_groups, queued) = mpsc::channel();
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
        let group = Arc::new(Mutex::new(OpenGroup { commands: Vec::new(), closed_groups }));
        let queue = Arc::new(LogQueue { group, health: store.health.clone() });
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
        let mut group = self.queue.group.lock();
        group.close();
        let _ = group.closed_groups.send(None);
        drop(group);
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
fn append(store: &Store, queued: &Receiver<Option<Vec<PendingCommand>>>, wake: &SyncSender<()>) {
    let mut last_sync = Instant::now();
    let mut is_open = true;
    while is_open {
        let first = match queued.recv_timeout(SYNC_EVERY.saturating_sub(last_sync.elapsed())) {
            Err(RecvTimeoutError::Disconnected) => Some(None),
            received => received.ok(),
        };
        let arrived = first.into_iter().chain(queued.try_iter());
        let groups = arrived.inspect(|group| is_open &= group.is_some()).flatten();
        let group: Vec<_> = groups.flatten().collect();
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
