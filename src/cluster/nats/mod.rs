//! The connection to NATS, and the streams and the bucket that a cluster keeps there.
//!
//! - `session`: `Nats`, through which the other parts reach all of that.
//! - `streams`: finds or creates the streams and the bucket.
//! - `layout`, `store_limit`: the cluster's partitions and format; how much JetStream will hold.
//! - `connection`: connects, and counts the connection's errors.
//! - `error`: what NATS's errors mean to us.

mod connection;
mod error;
mod layout;
mod session;
mod store_limit;
mod streams;

pub(crate) use self::connection::{ConnectionMonitor, NatsConfig, NatsErrorCause};
pub(super) use self::error::{is_full, unavailable};
pub(super) use self::session::Nats;
pub(super) use self::store_limit::probe_store_limit;
pub(super) use self::streams::fetch;
