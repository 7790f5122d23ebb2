//! A disk in memory that fails as real ones may, from a seed.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::storage::disk::{Disk, DiskFile};

/// Small, so that most frames span several.
const SECTOR_BYTES: usize = 64;

#[derive(Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    dirty: BTreeSet<usize>,
}

impl Inode {
    /// Writes back the sectors that `reaches_disk` picks. The rest count as clean all
    /// the same, as they do on Linux after a failed sync.
    fn write_back(&mut self, length: usize, mut reaches_disk: impl FnMut() -> bool) {
        self.durable.resize(length, 0);
        for sector in std::mem::take(&mut self.dirty) {
            let end = ((sector + 1) * SECTOR_BYTES).min(length).min(self.cached.len());
            if sector * SECTOR_BYTES < end && reaches_disk() {
                let range = sector * SECTOR_BYTES..end;
                self.durable[range.clone()].copy_from_slice(&self.cached[range]);
            }
        }
    }

    fn write_back_some(&mut self, random: &mut fastrand::Rng) {
        let old = self.durable.len();
        let new = self.cached.len();
        let length = if random.bool() { new } else { random.usize(old.min(new)..=old.max(new)) };
        let share = random.f64() * 1.5;
        self.write_back(length, || random.f64() < share);
    }
}

/// An atomic change of names: the one that goes, and the one that comes.
type Renaming = (Option<String>, Option<(String, usize)>);

fn rename(names: &mut BTreeMap<String, usize>, (gone, added): Renaming) {
    if let Some(name) = gone {
        names.remove(&name);
    }
    names.extend(added);
}

#[derive(Default)]
pub(super) struct Medium {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<Renaming>,
    random: fastrand::Rng,
    /// The chance that an operation which changes the disk fails.
    pub(super) fault_rate: f64,
    /// After this many changes the process is dead and none has any effect.
    pub(super) steps_left: usize,
    /// The size that `free_bytes` counts from. Writes beyond it do not fail.
    pub(super) size: Option<usize>,
}

impl Medium {
    fn step(&mut self) -> io::Result<bool> {
        self.steps_left = self.steps_left.checked_sub(1).ok_or_else(|| io::Error::other("dead"))?;
        Ok(self.random.f64() >= self.fault_rate)
    }

    fn outcome(&mut self, works: bool) -> io::Result<()> {
        match works {
            true => Ok(()),
            false if self.random.bool() => Err(io::ErrorKind::StorageFull.into()),
            false => Err(io::Error::other("I/O error")),
        }
    }

    /// A change that reports failure may have happened nonetheless.
    fn change_names(&mut self, renaming: Renaming) -> io::Result<()> {
        let works = self.step()?;
        if works || self.random.bool() {
            rename(&mut self.names, renaming.clone());
            self.unsynced_names.push(renaming);
        }
        self.outcome(works)
    }

    /// Keeps any part of what was not synced.
    pub(super) fn lose_power(&mut self) {
        for renaming in std::mem::take(&mut self.unsynced_names) {
            if self.random.bool() {
                rename(&mut self.durable_names, renaming);
            }
        }
        self.names = self.durable_names.clone();
        for inode in &mut self.inodes {
            inode.write_back_some(&mut self.random);
            inode.cached = inode.durable.clone();
        }
    }

    pub(super) fn used_bytes(&self) -> usize {
        self.names.values().map(|&inode| self.inodes[inode].cached.len()).sum()
    }

    pub(super) fn contents(&mut self, name: &str) -> &mut Vec<u8> {
        &mut self.inodes[self.names[name]].cached
    }
}

type Hook = Box<dyn FnMut() + Send>;

#[derive(Clone, Default)]
pub(super) struct FaultyDisk {
    pub(super) medium: Arc<Mutex<Medium>>,
    /// Runs before each write to a snapshot, to let commands in between.
    pub(super) during_snapshot: Arc<Mutex<Option<Hook>>>,
}

impl FaultyDisk {
    pub(super) fn new(seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        let medium = Medium { random, steps_left: usize::MAX, ..Medium::default() };
        Self { medium: Arc::new(Mutex::new(medium)), ..Self::default() }
    }
}

impl Disk for FaultyDisk {
    fn free_bytes(&self) -> Option<u64> {
        let medium = self.medium.lock();
        medium.size.map(|size| size.saturating_sub(medium.used_bytes()) as u64)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.medium.lock().names.keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut medium = self.medium.lock();
        if !medium.names.contains_key(name) {
            medium.inodes.push(Inode::default());
            let inode = medium.inodes.len() - 1;
            medium.change_names((None, Some((name.into(), inode))))?;
        }
        let is_snapshot = name.starts_with("snapshot");
        Ok(Box::new(File {
            disk: self.clone(),
            inode: medium.names[name],
            position: 0,
            is_snapshot,
        }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut medium = self.medium.lock();
        let inode = *medium.names.get(from).ok_or(io::ErrorKind::NotFound)?;
        medium.change_names((Some(from.into()), Some((to.into(), inode))))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.medium.lock().change_names((Some(name.into()), None))
    }

    fn sync_names(&self) -> io::Result<()> {
        let mut medium = self.medium.lock();
        let works = medium.step()?;
        if works {
            medium.durable_names = medium.names.clone();
            medium.unsynced_names.clear();
        }
        medium.outcome(works)
    }

    fn path(&self, name: &str) -> PathBuf {
        name.into()
    }
}

struct File {
    disk: FaultyDisk,
    inode: usize,
    position: usize,
    is_snapshot: bool,
}

impl Read for File {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let medium = self.disk.medium.lock();
        let read =
            medium.inodes[self.inode].cached.get(self.position..).unwrap_or_default().read(into)?;
        self.position += read;
        Ok(read)
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.is_snapshot
            && let Some(hook) = &mut *self.disk.during_snapshot.lock()
        {
            hook();
        }
        let mut medium = self.disk.medium.lock();
        let works = medium.step()? && medium.steps_left > 0;
        let length = if works { bytes.len() } else { medium.random.usize(..=bytes.len()) };
        let (start, end) = (self.position, self.position + length);
        let inode = &mut medium.inodes[self.inode];
        inode.cached.resize(inode.cached.len().max(end), 0);
        inode.cached[start..end].copy_from_slice(&bytes[..length]);
        inode.dirty.extend(start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES));
        self.position = end;
        medium.outcome(works).map(|()| length)
    }

    fn write_vectored(&mut self, slices: &[io::IoSlice<'_>]) -> io::Result<usize> {
        self.write(&slices.iter().flat_map(|slice| slice.iter().copied()).collect::<Vec<_>>())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        match to {
            SeekFrom::Start(position) => self.position = position as usize,
            SeekFrom::Current(0) => {}
            _ => return Err(io::ErrorKind::Unsupported.into()),
        }
        Ok(self.position as u64)
    }
}

impl DiskFile for File {
    fn sync(&mut self) -> io::Result<()> {
        let medium = &mut *self.disk.medium.lock();
        let works = medium.step()?;
        let inode = &mut medium.inodes[self.inode];
        if works {
            inode.write_back(inode.cached.len(), || true);
        } else {
            inode.write_back_some(&mut medium.random);
        }
        medium.outcome(works)
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        let mut medium = self.disk.medium.lock();
        let works = medium.step()?;
        if works {
            medium.inodes[self.inode].cached.truncate(length as usize);
        }
        medium.outcome(works)
    }
}
