//! What makes a retry safe: a write's identity, and each sketch's memory of earlier identities.
//!
//! - `history`: `Identity`, and the keys and producers of one sketch taken together.
//! - `keys`: the idempotency keys of one sketch.
//! - `producers`: the highest sequence number of each producer.
//! - `outcome`: what a write did, which is also the answer to its retries.

mod history;
mod keys;
mod outcome;
mod producers;

pub(crate) use self::history::{Identity, RetryHistory, RetrySummary};
pub(crate) use self::keys::{DEFAULT_KEY_RETENTION_MS, Key};
pub(crate) use self::outcome::{Outcome, PastWrite};
pub(crate) use self::producers::Sequence;
