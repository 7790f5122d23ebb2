//! A disk that fails on purpose, and what runs on it.
//!
//! - `simulation`, `files`: the crash simulation; data directories for the fuzz targets.
//! - `faulty_disk`: the disk.

#[cfg_attr(fuzzing, allow(dead_code))]
mod faulty_disk;
mod files;
#[cfg(test)]
mod simulation;

pub(crate) use self::files::{recover_files, salvage_files};
