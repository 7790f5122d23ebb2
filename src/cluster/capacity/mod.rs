//! Decides how JetStream's space is shared, so that it never fills.
//!
//! Nothing here does I/O or reads a clock. The callers pass the time in, and act on the answers.
//!
//! - `admission`: which queued commands form the next group, which are rejected, and how long they wait.
//! - `ledger`: every partition's claim on the store, and what may still be written.
//! - `sizing`: the store's limit and the streams' caps, when a node starts.
//! - `shares`: the fractions into which the store is divided.

pub(super) mod admission;
mod ledger;
mod shares;
pub(super) mod sizing;
#[cfg(test)]
mod tests;

pub(super) use self::ledger::{Claim, StoreLedger, StoreUse};
pub(super) use self::shares::{BALLAST_BYTES, BUCKET_BYTES};
