//! The write-ahead log and its checkpoints, replicated by NATS JetStream.
//!
//! Names hash to a fixed number of partitions. Each is a stream of the same
//! commands that the local log holds, folded by the one node that has its lease.

mod agreement;
mod appender;
mod calls;
mod checkpoint;
mod connection;
mod group;
mod heartbeat;
mod join;
mod layout;
mod lease;
mod members;
mod nats;
mod node;
mod obstacle;
mod partition;
mod replay;
mod room;
mod route;
mod status;
mod store_limit;
mod stream_log;
mod streams;
mod tenure;
mod transfer;
mod wire;

pub(crate) use self::agreement::RulesSummary;
pub(crate) use self::connection::{NatsConfig, Trouble};
pub(crate) use self::node::Cluster;
pub(crate) use self::status::{ClusterStatus, PartitionState};
