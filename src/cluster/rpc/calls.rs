//! The calls from other nodes that this node is working on.
//!
//! Core NATS may lose a call or its response, as when a server restarts. A node lists its slow calls
//! in its heartbeats, so a caller can tell a lost call from one that takes long.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The header that holds a call's random ID.
pub(super) const CALL_HEADER: &str = "Topkd-Call";
const SLOW_AFTER: Duration = Duration::from_millis(250);
/// A heartbeat that arrives this long after a call was sent must list it, unless the call was lost.
pub(super) const LISTED_AFTER: Duration = Duration::from_millis(1100);
const MAX_LISTED: usize = 256;

/// When each call began, by its ID.
#[derive(Default)]
pub(crate) struct ActiveCalls(Mutex<HashMap<u64, Instant>>);

/// The call is active until this is dropped.
pub(super) struct CallGuard<'a>(&'a ActiveCalls, u64);

impl ActiveCalls {
    pub(super) fn begin(&self, id: u64) -> CallGuard<'_> {
        self.0.lock().insert(id, Instant::now());
        CallGuard(self, id)
    }

    /// Returns `None` if there are too many to list.
    pub(crate) fn slow(&self) -> Option<Vec<u64>> {
        let calls = self.0.lock();
        let slow = calls.iter().filter(|(_, began)| began.elapsed() > SLOW_AFTER);
        Some(slow.map(|(&id, _)| id).collect::<Vec<_>>()).filter(|ids| ids.len() <= MAX_LISTED)
    }
}

impl Drop for CallGuard<'_> {
    fn drop(&mut self) {
        let Self(calls, id) = self;
        calls.0.lock().remove(id);
    }
}
