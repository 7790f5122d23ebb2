//! The replicated home of the log and its checkpoints, on NATS JetStream.

mod status;

pub(crate) use self::status::ClusterStatus;
