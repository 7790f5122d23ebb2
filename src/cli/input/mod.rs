//! Reads files and pipes for every command that takes them.
//!
//! - `driver`: takes files to a destination, and sums up what became of their records.
//! - `reader`: decodes the files on other threads.
//! - `bookmarks`: how far each file has been sent, for `--resume`.
//! - `follow`: reads a file as it grows.
//! - `files`: which files to read, and in what order.
//! - `piece`: some records of a file, as a body for a feed.

pub(super) mod bookmarks;
pub(super) mod driver;
mod files;
mod follow;
pub(super) mod piece;
pub(super) mod reader;
