//! The partitions that this node holds.
//!
//! - `owner`: the task that acquires a partition's lease, loads it, serves it and hands it over.
//! - `partition`: whether a partition is loading, serving or halted on this node.

mod owner;
mod partition;

pub(super) use self::owner::{Owner, takeover_limit};
pub(super) use self::partition::Partition;
