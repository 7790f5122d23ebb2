//! The connection to NATS, and the streams and the bucket that a cluster keeps there.
//!
//! - `handle`: `Nats`, through which the rest of the cluster uses them.
//! - `streams`: finds or creates the streams and the bucket.
//! - `layout`: the number of partitions and the stored format, which all nodes share.
//! - `store_limit`: finds out how much JetStream will hold.
//! - `connection`: connects, and counts the connection's errors.
//! - `error`: classifies the errors that NATS returns.

mod connection;
mod error;
mod handle;
mod layout;
mod store_limit;
mod streams;

pub(crate) use self::connection::{ConnectionMonitor, NatsConfig, NatsErrorCause};
pub(super) use self::error::{is_full, unavailable};
pub(super) use self::handle::Nats;
pub(super) use self::store_limit::probe_store_limit;
pub(super) use self::streams::fetch;
