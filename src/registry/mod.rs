//! Named sketches. A write is a command, and state is a deterministic fold over commands.

// The map. Each module imports only those below it.
//
// sweep        does what the passing of time calls for
// recover      saves every sketch, and builds them again from a snapshot and a log
// series       reads the values for the metrics page
// read         reads one sketch, or scans many
// writer       takes a sketch's writes in order: prepare, log, apply, answer
// slots        `Registry` itself: the slots by name, and their accounts
// slot         one name's contents, lock and queue of writes
// prepare      turns a request into a command, or refuses it
// request      a write as it is asked for, and its result
// fold         applies a command
// command      a write as the log holds it
// contents     what is known under one name
// description  a sketch's spec and totals
// keys         idempotency keys
// log          what the registry asks of a write-ahead log

mod command;
mod contents;
mod description;
mod fold;
mod keys;
mod log;
mod prepare;
mod read;
mod recover;
mod request;
mod series;
mod slot;
mod slots;
mod sweep;
#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use self::contents::Contents;
pub(crate) use self::description::Description;
pub(crate) use self::keys::{Key, Outcome};
pub(crate) use self::log::{Epoch, Log, Pending, Ticket};
pub(crate) use self::read::{ROW_BYTES, Read, Reply, Scan, Sum};
pub(crate) use self::request::{Request, Write, Written};
pub(crate) use self::series::Series;
pub(crate) use self::slots::{Clock, Registry, system_clock};
