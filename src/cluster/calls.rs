//! The calls from other nodes that this one is working on.
//!
//! Core NATS may lose a call or its answer, as when a server restarts. The slow ones are listed
//! in heartbeats, so a caller can tell a lost call from one that takes long.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(super) const CALL_HEADER: &str = "Topkd-Call";
const SLOW_AFTER: Duration = Duration::from_millis(250);
/// A heartbeat from this long after a call was sent must list it, unless it was lost.
pub(super) const LISTED_AFTER: Duration = Duration::from_millis(1100);
const MOST_LISTED: usize = 256;

#[derive(Default)]
pub(super) struct Calls(Mutex<HashMap<u64, Instant>>);

pub(super) struct InProgress<'a>(&'a Calls, u64);

impl Calls {
    pub(super) fn begin(&self, call: u64) -> InProgress<'_> {
        self.0.lock().insert(call, Instant::now());
        InProgress(self, call)
    }

    pub(super) fn slow(&self) -> Option<Vec<u64>> {
        let calls = self.0.lock();
        let slow: Vec<_> = calls
            .iter()
            .filter(|(_, began)| began.elapsed() > SLOW_AFTER)
            .map(|(&call, _)| call)
            .collect();
        (slow.len() <= MOST_LISTED).then_some(slow)
    }
}

impl Drop for InProgress<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}
