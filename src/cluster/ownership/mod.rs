//! The partitions that this node holds.
//!
//! - `owner`: the task that acquires a partition's lease, loads it, serves it and hands it over.
//! - `partition`: how far that task has come, which requests and heartbeats read.

mod owner;
mod partition;

pub(super) use self::owner::{Owner, takeover_limit};
pub(super) use self::partition::Partition;
