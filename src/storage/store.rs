//! Logging, snapshots and repair, as plain blocking steps. The threads call them, and so does the
//! crash simulation.

use std::io::{self, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::archive::{self, Cursor};
use super::disk::{Disk, SyncedInSteps};
use super::header::FileError;
use super::log_writer::{LogWriter, NEXT_LOG};
use super::recovery::{self, OpenError, SNAPSHOT};
use super::segment;
use super::space::DiskSpace;
use crate::error::{Code, Error, Result};
use crate::registry::{ApplyBarrier, PendingCommand, Purpose, Registry};
use crate::sketch::StoredFormat;

const NEXT_SNAPSHOT: &str = "snapshot.next";
/// A log shorter than this is never worth a snapshot.
const MIN_LOG_BYTES: u64 = 32 << 20;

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

/// Whether writes are rejected, and why. It has its own lock, so a check never waits for a sync.
#[derive(Default)]
pub(super) struct Health {
    /// The last failure of the disk, until a snapshot repairs the store.
    failure: Mutex<Option<Error>>,
    /// The log works, but the disk has no more free space than the next snapshot needs.
    is_short: AtomicBool,
}

impl Health {
    pub(super) fn check(&self) -> Result<()> {
        if let Some(failure) = self.failure.lock().clone() {
            return Err(failure);
        }
        if self.is_short.load(Relaxed) {
            return Err(disk_full());
        }
        Ok(())
    }

    pub(super) fn needs_repair(&self) -> bool {
        self.failure.lock().is_some()
    }
}

fn disk_full() -> Error {
    Code::DiskFull.because(
        "the disk has only the space that the next snapshot needs; drop some sketches or free some \
         space. Writes resume by themselves",
    )
}

pub(super) struct Store {
    disk: Box<dyn Disk>,
    registry: Arc<Registry>,
    durability: Durability,
    writer: Mutex<(LogWriter, ApplyBarrier)>,
    pub(super) health: Arc<Health>,
    pub(super) log_bytes: AtomicU64,
    space: Mutex<DiskSpace>,
    is_snapshotting: AtomicBool,
    /// Whether a write has been rejected since the last snapshot began.
    needs_space: AtomicBool,
    pub(super) snapshots: AtomicU64,
}

impl Store {
    /// A disk that can be read but not written gives a store that rejects writes.
    pub(super) fn open(
        disk: Box<dyn Disk>,
        registry: Arc<Registry>,
        durability: Durability,
    ) -> Result<Self, OpenError> {
        let writer = recovery::recover(&*disk, &registry)?;
        let too_large =
            |error| OpenError { path: disk.path(""), cause: FileError::Rejected(error) };
        registry.budget().check_stored().map_err(too_large)?;
        let is_open = writer.is_open();
        let store = Self {
            disk,
            registry,
            durability,
            writer: Mutex::new((writer, ApplyBarrier::default())),
            health: Arc::default(),
            log_bytes: AtomicU64::new(0),
            space: Mutex::default(),
            is_snapshotting: AtomicBool::new(false),
            needs_space: AtomicBool::new(false),
            snapshots: AtomicU64::new(0),
        };
        if !is_open {
            let _ = store.take_snapshot(false);
        } else if store.disk.list().is_ok_and(|names| names.iter().any(|name| name == SNAPSHOT)) {
            let bytes =
                store.disk.open(SNAPSHOT).and_then(|mut file| file.seek(io::SeekFrom::End(0)));
            store.space.lock().note_snapshot(bytes.unwrap_or(0), store.registry.memory_bytes());
        }
        store.poll_space();
        Ok(store)
    }

    pub(super) fn poll_space(&self) {
        let mut space = self.space.lock();
        space.update(self.disk.free_bytes(), self.registry.memory_bytes());
        // A snapshot that is being written has taken the space that was kept for it.
        if !self.is_snapshotting.load(Relaxed) {
            let is_short = space.is_short_of(0);
            match (self.health.is_short.swap(is_short, Relaxed), is_short) {
                (false, true) => {
                    tracing::error!(directory = ?self.disk.path(""), "the disk is nearly full; rejecting all writes but drops")
                }
                (true, false) => tracing::info!("the disk has free space again"),
                _ => {}
            }
        }
    }

    /// Saves a group with one write and at most one sync, then answers each entry.
    pub(super) fn append(&self, mut group: Vec<PendingCommand>) {
        let (writer, barrier) = &mut *self.writer.lock();
        let bytes = group.iter().map(|entry| entry.record.len() as u64).sum();
        if self.space.lock().spend(bytes) {
            self.poll_space();
        }
        let is_too_large =
            !self.is_snapshotting.load(Relaxed) && self.space.lock().is_short_of(bytes);
        let health =
            self.health.check().and_then(|()| if is_too_large { Err(disk_full()) } else { Ok(()) });
        if let Err(rejection) = &health {
            // A new file may follow the old one only if all that was acknowledged is on disk.
            let takes_drops = rejection.code == Code::DiskFull
                && group.iter().any(|entry| entry.purpose == Purpose::Free)
                && (!self.health.needs_repair() || writer.is_synced())
                && (writer.is_open() || writer.rotate(&*self.disk).is_ok());
            for entry in
                group.extract_if(.., |entry| !takes_drops || entry.purpose != Purpose::Free)
            {
                let _ = entry.saved.send(Err(rejection.clone()));
            }
            self.needs_space.store(true, Relaxed);
        }
        if group.is_empty() {
            return;
        }
        let records = group.iter().map(|entry| &entry.record[..]);
        let sync = self.durability == Durability::Fsync || health.is_err();
        let first = writer.append(records, sync).map_err(|error| self.fail(error));
        self.log_bytes.store(writer.bytes(), Relaxed);
        for (entry, offset) in group.into_iter().zip(0..) {
            let _ = entry.saved.send(first.clone().map(|first| barrier.receipt(first + offset)));
        }
    }

    /// Syncs the log, and appends a mark that records which commands are now on disk.
    pub(super) fn sync(&self) -> Result<()> {
        let (writer, _) = &mut *self.writer.lock();
        self.health.failure.lock().clone().map_or(Ok(()), Err)?;
        writer.sync().and_then(|()| writer.mark()).map_err(|error| self.fail(error))
    }

    /// A snapshot is due once the log is larger than the last snapshot, which bounds both the cost
    /// of snapshots and the replay at a restart. A nearly full disk needs one sooner, to free the log.
    pub(super) fn wants_snapshot(&self) -> bool {
        let log_bytes = self.log_bytes.load(Relaxed);
        let space = self.space.lock();
        log_bytes > space.snapshot_bytes().max(MIN_LOG_BYTES)
            || (log_bytes > 0 && (space.is_short_of(log_bytes) || self.needs_space.load(Relaxed)))
    }

    /// Replaces the log by a snapshot. This also repairs the store after a failure:
    /// memory holds exactly the acknowledged writes, so the old log is not needed.
    /// With `reuse_log`, the old file is kept to be written over by a later log.
    pub(super) fn take_snapshot(&self, reuse_log: bool) -> Result<()> {
        let has_space = !self.needs_space.swap(false, Relaxed)
            && !self.space.lock().is_short_of(4 * MIN_LOG_BYTES);
        if !has_space {
            self.discard_spare_log();
        }
        self.is_snapshotting.store(true, Relaxed);
        let saved = self.replace_log(reuse_log && has_space);
        self.is_snapshotting.store(false, Relaxed);
        self.poll_space();
        saved
    }

    fn replace_log(&self, reuse_log: bool) -> Result<()> {
        let (cursor, is_repair) = self.start_next_log()?;
        let written = self.write_snapshot(cursor);
        // The snapshot may reflect commands of the new log, so those must be on disk first.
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
            writer.mark_snapshotted();
            // A drop that came meanwhile may have failed, and closed the new log too.
            if !writer.is_open() {
                return self.health.check();
            }
            if self.health.failure.lock().take().is_some() {
                tracing::info!("the data directory takes writes again");
            }
        }
        self.snapshots.fetch_add(1, Relaxed);
        // Leftovers are harmless, and the next snapshot tries again.
        let _ = self.clear_logs_before(cursor.generation, reuse_log && !is_repair);
        Ok(())
    }

    /// Removes the log that was kept for reuse, whose old contents would look like a torn tail
    /// at the next start.
    pub(super) fn discard_spare_log(&self) {
        // A rotation uses that name under this lock.
        let _writer = self.writer.lock();
        let _ = self.disk.remove(NEXT_LOG);
    }

    /// Returns where the new log starts and whether this is a repair, once every command of the
    /// old log has been applied.
    fn start_next_log(&self) -> Result<(Cursor, bool)> {
        let mut guard = self.writer.lock();
        let (writer, barrier) = &mut *guard;
        let is_repair = self.health.needs_repair() || !writer.is_open();
        let synced = if is_repair { Ok(()) } else { writer.sync() };
        let cursor =
            synced.and_then(|()| writer.rotate(&*self.disk)).map_err(|error| self.fail(error))?;
        self.log_bytes.store(0, Relaxed);
        let barrier = std::mem::take(barrier);
        drop(guard);
        barrier.wait();
        Ok((cursor, is_repair))
    }

    fn write_snapshot(&self, cursor: Cursor) -> io::Result<()> {
        let memory_bytes = self.registry.memory_bytes();
        let mut file = self.disk.open(NEXT_SNAPSHOT)?;
        file.truncate(0)?;
        let file = SyncedInSteps { file, unsynced: 0 };
        let mut archive = archive::Writer::new(file, StoredFormat::NEWEST, cursor)?;
        self.registry.save(|saved| archive.push(saved))?;
        let mut file = archive.finish()?.file;
        self.space.lock().note_snapshot(file.stream_position()?, memory_bytes);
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

    /// Rejects writes until a snapshot succeeds.
    fn fail(&self, cause: io::Error) -> Error {
        let code = match cause.kind() {
            io::ErrorKind::StorageFull
            | io::ErrorKind::QuotaExceeded
            | io::ErrorKind::FileTooLarge => Code::DiskFull,
            _ => Code::Unavailable,
        };
        let error = code.because(format!(
            "the data directory cannot be written: {cause}. Writes resume by themselves once \
             the disk has free space and works; retry with the same Idempotency-Key"
        ));
        if self.health.failure.lock().replace(error.clone()).is_none() {
            tracing::error!(directory = ?self.disk.path(""), %cause, "rejecting writes until the disk works again");
        }
        error
    }
}
