//! Named sketches. A write is a command, and state is a deterministic fold over commands.

// The map. Each module imports only those below it.
//
// sweep        does what the passing of time calls for
// recover      saves every sketch, and builds them again from a snapshot and a log
// scan         reads every sketch under some prefixes
// read, series what each read, and the metrics page, take from one sketch
// inspect      looks at a sketch within the memory limit, on a copy if that takes long
// staging      does a write's slow steps before it queues
// writer       takes a sketch's writes in order: prepare, log, apply, answer
// slots        `Registry` itself: the slots by name, and their accounts
// slot         one name's contents, lock and queue of writes
// prepare      turns a request into a command, or refuses it
// merging      adds up the exports of a merge
// reply        a read as it is asked for, and its reply
// request      a write as it is asked for, and its result
// fold         applies a command
// command      a write as the log holds it
// contents     what is known under one name
// description  a sketch's spec and totals
// retries      knows a repeated write, by its `keys` or its `producers`
// cache        sums of older panes
// uploads      restores that come in pieces
// clock, log   the time of day; what the registry asks of a write-ahead log

mod cache;
mod clock;
mod command;
mod contents;
mod description;
mod fold;
mod inspect;
mod keys;
mod log;
mod merging;
mod prepare;
mod producers;
mod read;
mod recover;
mod reply;
mod request;
mod retries;
mod scan;
mod series;
mod slot;
mod slots;
mod staging;
mod sweep;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod uploads;
mod writer;

pub(crate) use self::clock::system_clock;
pub(crate) use self::contents::Contents;
pub(crate) use self::description::Description;
pub(crate) use self::keys::{HORIZON_MS as DEFAULT_KEY_HORIZON_MS, Key, Outcome};
pub(crate) use self::log::{Epoch, Log, Pending, Purpose, Ticket};
pub(crate) use self::producers::Sequence;
pub(crate) use self::reply::{Read, Reply, Scan};
pub(crate) use self::request::{Request, Write, Written};
pub(crate) use self::retries::Identity;
pub(crate) use self::scan::Sum;
pub(crate) use self::series::{Readings, Series, SharedSeries};
pub(crate) use self::slots::{Environment, Registry};
pub(crate) use self::uploads::Piece;
