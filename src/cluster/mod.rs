//! The write-ahead log and its checkpoints, replicated by NATS JetStream.
//!
//! Names hash to a fixed number of partitions. Each partition is a stream of the same commands that
//! the local log holds, and is served by the one node that has its lease.
//!
//! - `node`: `Cluster`, which starts the parts below and is what the rest of the server calls.
//! - `heartbeat`: sends this node's heartbeats, and acts on those of the other nodes.
//! - `store_watch`: frees space when JetStream is full, and probes for more.
//! - `upgrade`: raises the cluster's format once no older node is left.
//! - `rpc`: gets each request to the node that serves its partition.
//! - `ownership`: acquires, loads, serves and hands over this node's partitions.
//! - `membership`: which nodes there are, and which partitions each should serve.
//! - `log`: one partition's commands and checkpoints in JetStream.
//! - `lease`: the exclusive right to serve a partition.
//! - `nats`: the connection, the streams and the bucket.
//! - `capacity`: decides how JetStream's space is shared. It has no I/O and reads no clock.
//! - `status`: what `GET /v1/cluster` reports.

mod capacity;
mod heartbeat;
mod lease;
mod log;
mod membership;
mod nats;
mod node;
mod ownership;
mod rpc;
mod status;
mod store_watch;
mod upgrade;

pub(crate) use self::membership::RulesSummary;
pub(crate) use self::nats::{NatsConfig, NatsErrorCause};
pub(crate) use self::node::Cluster;
pub(crate) use self::status::{ClusterStatus, PartitionState};
