//! Where the driver puts the records that it reads.
//!
//! - `sketch`, `feed`, `local`: a sketch on a server; a feed; a sketch in this process.
//! - `upload`: sends each batch to a server exactly once, and splits one that is too large.

pub(super) mod feed;
pub(super) mod local;
pub(super) mod sketch;
mod upload;
