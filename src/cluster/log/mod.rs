//! One partition's write-ahead log and its checkpoints, in JetStream.
//!
//! - `appender`, `replay`: saves new commands and starts checkpoints; loads what is stored.
//! - `stream_log`, `checkpoint`: publishes to the partition's stream; saves and loads a checkpoint.
//! - `group`: encodes the commands that are saved together.

mod appender;
mod checkpoint;
mod group;
mod replay;
mod stream_log;

pub(super) use self::appender::Appender;
pub(super) use self::replay::load;
