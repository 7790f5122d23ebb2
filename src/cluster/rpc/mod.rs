//! Calls between nodes, over core NATS.
//!
//! - `router`, `responder`: runs a request here or calls its partition's owner; answers such calls.
//! - `calls`: tells a lost call from a slow one.
//! - `transfer`: sends a payload that is larger than one message.
//! - `wire`: encodes calls and their responses.
//! - `task`: what a partition can be asked to do.

mod calls;
mod responder;
mod router;
mod task;
mod transfer;
mod wire;

pub(super) use self::calls::ActiveCalls;
pub(super) use self::responder::Responder;
pub(super) use self::router::Router;
