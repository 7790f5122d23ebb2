//! Logging, checkpoints and repair, as plain blocking steps that the threads in
//! the parent module, and the crash simulation, call.

use std::io::{self, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::archive::{self, Cursor};
use super::disk::Disk;
use super::log_writer::{LogWriter, NEXT_LOG};
use super::recovery::{self, OpenError, SNAPSHOT};
use super::segment;
use crate::error::{Code, Error, Result};
use crate::registry::{Epoch, Pending, Registry};
use crate::sketch::StoredFormat;

const NEXT_SNAPSHOT: &str = "snapshot.next";
/// A log shorter than this is never worth a snapshot.
const LEAST_LOG_BYTES: u64 = 32 << 20;

/// When an acknowledged write is on disk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Durability {
    /// Before it is acknowledged
    #[default]
    Fsync,
    /// Within a second
    Interval,
    /// Never: no files
    Memory,
}

/// Why writes are refused. It has its own lock so that a probe never waits for a sync.
#[derive(Default)]
pub(super) struct Failure(Mutex<Option<Error>>);

impl Failure {
    pub(super) fn check(&self) -> Result<()> {
        self.0.lock().clone().map_or(Ok(()), Err)
    }
}

pub(super) struct Store {
    disk: Box<dyn Disk>,
    registry: Arc<Registry>,
    durability: Durability,
    writer: Mutex<(LogWriter, Epoch)>,
    pub(super) failure: Arc<Failure>,
    pub(super) log_bytes: AtomicU64,
    pub(super) snapshot_bytes: AtomicU64,
    pub(super) snapshots: AtomicU64,
}

impl Store {
    /// A disk that can be read but not written gives a store that refuses writes.
    pub(super) fn open(
        disk: Box<dyn Disk>,
        registry: Arc<Registry>,
        durability: Durability,
    ) -> Result<Self, OpenError> {
        let writer = recovery::recover(&*disk, &registry)?;
        let is_open = writer.is_open();
        let store = Self {
            disk,
            registry,
            durability,
            writer: Mutex::new((writer, Epoch::default())),
            failure: Arc::default(),
            log_bytes: AtomicU64::new(0),
            snapshot_bytes: AtomicU64::new(0),
            snapshots: AtomicU64::new(0),
        };
        if !is_open {
            let _ = store.checkpoint(false);
        }
        Ok(store)
    }

    pub(super) fn health(&self) -> Result<()> {
        self.failure.check()
    }

    /// Saves a group with one write and at most one sync, then answers each entry.
    pub(super) fn append(&self, group: Vec<Pending>) {
        let (writer, epoch) = &mut *self.writer.lock();
        let records = group.iter().map(|entry| &entry.record[..]);
        let first = self.health().and_then(|()| {
            writer
                .append(records, self.durability == Durability::Fsync)
                .map_err(|error| self.fail(error))
        });
        self.log_bytes.store(writer.bytes(), Relaxed);
        for (entry, offset) in group.into_iter().zip(0..) {
            let _ = entry.saved.send(first.clone().map(|first| epoch.receipt(first + offset)));
        }
    }

    /// Syncs what is unsynced, and writes a mark that says so.
    pub(super) fn sync(&self) -> Result<()> {
        let (writer, _) = &mut *self.writer.lock();
        self.health()?;
        writer.sync().and_then(|()| writer.mark()).map_err(|error| self.fail(error))
    }

    /// Snapshots cost no more than the log that they replace, and a restart
    /// replays little more than a snapshot's worth.
    pub(super) fn wants_checkpoint(&self) -> bool {
        self.log_bytes.load(Relaxed) > self.snapshot_bytes.load(Relaxed).max(LEAST_LOG_BYTES)
    }

    /// Replaces the log by a snapshot. This is also the way back from a failure:
    /// memory holds exactly the acknowledged writes, so nothing is asked of the old log.
    pub(super) fn checkpoint(&self, reuse_log: bool) -> Result<()> {
        let (cursor, is_repair) = self.start_next_log()?;
        let written = self.write_snapshot(cursor);
        // The snapshot may reflect commands of the new log, which must be as durable.
        let synced = if is_repair { Ok(()) } else { self.sync() };
        let published = synced.and_then(|()| {
            written.and_then(|()| self.publish_snapshot()).map_err(|error| self.fail(error))
        });
        if published.is_err() {
            let _ = self.disk.remove(NEXT_SNAPSHOT);
            return published;
        }
        if is_repair {
            let (writer, _) = &mut *self.writer.lock();
            writer.covered();
            if self.failure.0.lock().take().is_some() {
                tracing::info!("the data directory takes writes again");
            }
        }
        self.snapshots.fetch_add(1, Relaxed);
        // Leftovers are harmless, and the next checkpoint tries again.
        let _ = self.clear_logs_before(cursor.generation, reuse_log && !is_repair);
        Ok(())
    }

    /// Removes the log that was kept for reuse, whose old contents would look like a torn tail
    /// at the next start.
    pub(super) fn discard_spare_log(&self) {
        let _ = self.disk.remove(NEXT_LOG);
    }

    fn start_next_log(&self) -> Result<(Cursor, bool)> {
        let mut guard = self.writer.lock();
        let (writer, epoch) = &mut *guard;
        let is_repair = self.health().is_err() || !writer.is_open();
        let synced = if is_repair { Ok(()) } else { writer.sync() };
        let cursor =
            synced.and_then(|()| writer.rotate(&*self.disk)).map_err(|error| self.fail(error))?;
        self.log_bytes.store(0, Relaxed);
        let epoch = std::mem::take(epoch);
        drop(guard);
        epoch.wait();
        Ok((cursor, is_repair))
    }

    fn write_snapshot(&self, cursor: Cursor) -> io::Result<()> {
        let mut file = self.disk.open(NEXT_SNAPSHOT)?;
        file.truncate(0)?;
        let mut archive = archive::Writer::new(file, StoredFormat::NEWEST, cursor)?;
        self.registry.save(|saved| archive.push(saved))?;
        let mut file = archive.finish()?;
        self.snapshot_bytes.store(file.stream_position()?, Relaxed);
        file.sync()
    }

    fn publish_snapshot(&self) -> io::Result<()> {
        self.disk.rename(NEXT_SNAPSHOT, SNAPSHOT)?;
        self.disk.sync_names()
    }

    fn clear_logs_before(&self, generation: u64, reuse: bool) -> io::Result<()> {
        for name in self.disk.list()? {
            let is_old = segment::generation_of(&name).is_some_and(|old| old < generation);
            if is_old && reuse {
                self.disk.rename(&name, NEXT_LOG)?;
            } else if is_old || (name == NEXT_LOG && !reuse) {
                self.disk.remove(&name)?;
            }
        }
        Ok(())
    }

    /// Refuses writes until a checkpoint succeeds.
    fn fail(&self, cause: io::Error) -> Error {
        let code = match cause.kind() {
            io::ErrorKind::StorageFull
            | io::ErrorKind::QuotaExceeded
            | io::ErrorKind::FileTooLarge => Code::DiskFull,
            _ => Code::Unavailable,
        };
        let error = code.because(format!(
            "the data directory cannot be written: {cause}. Writes resume by themselves once \
             the disk has room and works; retry with the same Idempotency-Key"
        ));
        if self.failure.0.lock().replace(error.clone()).is_none() {
            tracing::error!(directory = ?self.disk.path(""), %cause, "refusing writes until the disk works again");
        }
        error
    }
}
