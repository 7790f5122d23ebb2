//! Reads and writes as callers ask for them, and their results. Most of these types travel
//! between nodes, so their serialized names must not change.
//!
//! - `reply`: a read and its reply.
//! - `request`: a write and its result.
//! - `description`: what is reported about a sketch, in a reply and on the metrics page.

mod description;
mod reply;
mod request;

pub(crate) use self::description::{Description, Series, SharedSeries};
pub(crate) use self::reply::{Read, Reply, Scan};
pub(crate) use self::request::{MergeSource, Request, UploadPiece, Write, Written};
