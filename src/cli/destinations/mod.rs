//! Where the driver puts the records that it reads.
//!
//! - `sketch`, `feed`: a sketch or a feed on a server.
//! - `local`: a sketch in this process.
//! - `upload`: sends each batch to a server exactly once, and splits one that is too large.

pub(super) mod feed;
pub(super) mod local;
pub(super) mod sketch;
mod upload;
