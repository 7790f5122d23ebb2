//! The write-ahead log and its snapshots, in local files. docs/storage.md has the bytes.
//!
//! Each part imports only those below it.
//!
//! - `testing`: a disk that fails on purpose, and the crash simulation.
//! - `threads`, `salvage`: run the store for a server; read damaged data for `topkd check`.
//! - `store`: appends to the log, takes snapshots, and repairs after a failure.
//! - `recovery`: reads a data directory at the start.
//! - `log_writer`, `space`: the writing end of the log; the disk space kept for the next snapshot.
//! - `segment`, `archive`: the bytes of a log file; the bytes of a snapshot or a backup.
//! - `header`, `disk`: what every file starts with; the file operations.

pub(crate) mod archive;
mod disk;
mod header;
mod log_writer;
mod recovery;
pub(crate) mod salvage;
mod segment;
mod space;
mod store;
#[cfg(any(test, fuzzing))]
pub(crate) mod testing;
mod threads;

pub(crate) use self::disk::sync_directory;
pub(crate) use self::header::FileError;
pub(crate) use self::store::Durability;
pub(crate) use self::threads::Storage;
