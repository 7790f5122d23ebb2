//! Which nodes there are, what each serves, and what each should serve.
//!
//! All of this comes from heartbeats, and may be stale. It routes requests and balances load.
//! Safety rests on the leases and the logs alone. Only `view` reads a clock.
//!
//! - `view`: `Membership`, which a node's tasks share.
//! - `members`: the last heartbeat of each node, and what follows from them.
//! - `message`: the heartbeat as it is sent.
//! - `agreement`: whether the nodes have the same settings.
//! - `assignment`: which node should serve which partition.

mod agreement;
mod assignment;
mod members;
mod message;
mod view;

pub(crate) use self::agreement::RulesSummary;
pub(super) use self::assignment::assign;
pub(super) use self::message::{HEARTBEAT_EVERY, Heartbeat, NodeReport};
pub(super) use self::view::Membership;
