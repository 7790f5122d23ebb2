//! The write path: stage, queue, prepare, log, apply, answer.
//!
//! - `path`: the entry point. It does a write's slow, lock-free steps before the write queues.
//! - `writer`: queues a sketch's writes, and takes them through the remaining steps in order.
//! - `commit`: those steps, for one write. It owns the log.
//! - `prepare`: turns a request into a command, or rejects it.
//! - `merging`, `uploads`: add up the exports of a merge; collect the pieces of a restore.

mod commit;
mod merging;
mod path;
mod prepare;
mod uploads;
mod writer;

pub(super) use self::path::WritePath;
