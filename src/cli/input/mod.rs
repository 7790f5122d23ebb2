//! Reads files and pipes for every command that takes them.
//!
//! - `driver`: takes files to a destination, and sums up what became of their records.
//! - `reader`: decodes the files on other threads.
//! - `bookmarks`: how far each file has been sent, for `--resume`.
//! - `files`, `follow`, `piece`: which files to read; a file that grows; a body for a feed.

pub(super) mod bookmarks;
pub(super) mod driver;
mod files;
mod follow;
pub(super) mod piece;
pub(super) mod reader;
