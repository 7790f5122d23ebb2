//! The write-ahead log and its checkpoints, replicated by NATS JetStream.
//!
//! Names hash to a fixed number of partitions. Each is a stream of the same
//! commands that the local log holds, folded by the one node that has its lease.

mod checkpoint;
mod heartbeat;
mod join;
mod layout;
mod lease;
mod members;
mod nats;
mod node;
mod obstacle;
mod partition;
mod route;
mod status;
mod stream_log;
mod tenure;
mod transfer;
mod wire;

pub(crate) use self::nats::NatsConfig;
pub(crate) use self::node::Cluster;
pub(crate) use self::status::{ClusterStatus, PartitionState};
