//! A disk that fails on purpose, the crash simulation, and data directories for the fuzz targets.

#[cfg_attr(fuzzing, allow(dead_code))]
mod faulty_disk;
#[cfg(test)]
mod simulation;

use self::faulty_disk::FaultyDisk;
use super::disk::Disk;
use super::recovery::{self, OpenError};
use super::salvage::Report;
use crate::registry::Registry;

/// Opens a data directory that holds just these files.
pub(crate) fn recover_files(files: &[(&str, &[u8])], registry: &Registry) -> Result<(), OpenError> {
    recovery::recover(&disk_with(files), registry).map(drop)
}

/// What a check keeps of a data directory that holds just these files.
pub(crate) fn salvage_files(files: &[(&str, &[u8])]) -> Report {
    let mut report = Report::new(1 << 30);
    let _ = report.read_directory(&disk_with(files));
    report
}

fn disk_with(files: &[(&str, &[u8])]) -> FaultyDisk {
    let disk = FaultyDisk::new(0);
    for (name, bytes) in files {
        disk.open(name).and_then(|mut file| file.write_all(bytes)).unwrap();
    }
    disk
}
