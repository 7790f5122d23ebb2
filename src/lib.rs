//! The hottest items in a stream of inserts and deletes, in fixed memory,
//! with a proven interval on every count.

#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "server")]
mod dashboard;
#[cfg(feature = "server")]
mod eval;
#[cfg(feature = "server")]
mod ingest;
mod proto;
pub mod sketch;
