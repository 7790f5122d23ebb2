//! Named sketches. A write is a command, and state is a deterministic fold over commands.
//!
//! Each part imports only those below it.
//!
//! - `testing`: registries and requests for tests, on a clock that is set by hand.
//! - `facade`: `Registry`, which connects the parts and passes each call to one of them.
//! - `sweep`: expires sketches, panes and keys when they are due.
//! - `write`, `read`, `persist`: the write path; the read path; snapshots and replay.
//! - `slots`: the table of names, with each name's lock, write queue and memory accounts.
//! - `messages`: reads and writes as callers ask for them, and their results.
//! - `state`: what is stored under a name, the commands, and the fold that applies them.
//! - `environment`: the budget, clock and settings that all registries of a process share.
//! - `retries`: recognises a repeated write by its idempotency key or its producer's sequence.
//! - `log`: what the registry needs from a write-ahead log.
//! - `clock`: the time of day, guarded against jumps.
//! - `reading_cache`: runs one slow reading at a time, and keeps the latest value.

mod clock;
mod environment;
mod facade;
mod log;
mod messages;
mod persist;
mod read;
mod reading_cache;
mod retries;
mod slots;
mod state;
mod sweep;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use self::clock::system_clock;
pub(crate) use self::environment::Environment;
pub(crate) use self::facade::Registry;
pub(crate) use self::log::{ApplyBarrier, Log, PendingCommand, Purpose, Ticket};
pub(crate) use self::messages::{
    Description, Read, Reply, Request, Scan, Series, SharedSeries, UploadPiece, Write, Written,
};
pub(crate) use self::read::{DigestSum, SeriesReadings};
pub(crate) use self::reading_cache::ReadingCache;
pub(crate) use self::retries::{DEFAULT_KEY_RETENTION_MS, Identity, Key, Outcome, Sequence};
pub(crate) use self::state::StoredState;
