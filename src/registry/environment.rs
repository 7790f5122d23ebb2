//! What all the registries of a process share.

use std::sync::Arc;

use super::clock::WallClock;
use super::retries::DEFAULT_KEY_RETENTION_MS;
use crate::limits::Budget;

#[derive(Clone)]
pub(crate) struct Environment {
    pub(crate) budget: Arc<Budget>,
    pub(crate) clock: WallClock,
    /// How long a new idempotency key is kept.
    pub(crate) key_retention_ms: i64,
}

impl Environment {
    /// For reading stored data without serving it.
    pub(crate) fn offline(max_memory: usize) -> Self {
        Self {
            budget: Budget::new(max_memory, usize::MAX, 0),
            clock: Arc::new(|| 0),
            key_retention_ms: DEFAULT_KEY_RETENTION_MS,
        }
    }

    pub(super) fn now_ms(&self) -> i64 {
        (self.clock)()
    }
}
