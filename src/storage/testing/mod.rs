//! A disk that fails on purpose, and the crash simulation that runs on it.

#[cfg_attr(fuzzing, allow(dead_code))]
mod faulty_disk;
#[cfg(test)]
mod simulation;

use super::disk::Disk;
use super::recovery::{self, OpenError};
use crate::registry::Registry;

/// Opens a data directory that holds just these files.
pub(crate) fn recover_files(files: &[(&str, &[u8])], registry: &Registry) -> Result<(), OpenError> {
    let disk = faulty_disk::FaultyDisk::new(0);
    for (name, bytes) in files {
        disk.open(name).and_then(|mut file| file.write_all(bytes)).unwrap();
    }
    recovery::recover(&disk, registry).map(drop)
}
