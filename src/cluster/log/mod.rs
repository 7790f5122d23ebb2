//! One partition's write-ahead log and its checkpoints, in JetStream.
//!
//! - `appender`: saves new commands, and starts checkpoints.
//! - `replay`: loads a partition from its checkpoint and its log.
//! - `stream_log`: publishes to the partition's stream.
//! - `checkpoint`: saves, loads and purges checkpoints.
//! - `group`: encodes the commands that are saved together.

mod appender;
mod checkpoint;
mod group;
mod replay;
mod stream_log;

pub(super) use self::appender::Appender;
pub(super) use self::replay::load;
