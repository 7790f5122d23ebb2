//! Calls between nodes, over core NATS.
//!
//! - `router`: runs a request on this node, or calls the owner of its partition.
//! - `responder`: answers the calls of other nodes.
//! - `calls`: tells a lost call from a slow one.
//! - `transfer`: sends a payload that is larger than one message.
//! - `wire`: the tasks that a partition can be given, and how they and their responses are encoded.

mod calls;
mod responder;
mod router;
mod transfer;
mod wire;

pub(super) use self::calls::ActiveCalls;
pub(super) use self::responder::Responder;
pub(super) use self::router::Router;
