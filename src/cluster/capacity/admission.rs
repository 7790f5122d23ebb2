//! Which of a partition's queued commands are saved next, and which are rejected.

use std::time::{Duration, Instant};

use super::ledger::StoreLedger;
use super::shares::MAX_GROUP_SHARE;
use crate::registry::{PendingCommand, Purpose};

/// This bounds the memory that a replay needs for one group.
const MAX_GROUP_BYTES: u64 = 2 << 20;
/// After a wait for space has timed out, commands are rejected without waiting for this long.
const FAIL_FAST_FOR: Duration = Duration::from_secs(3);

/// How many of the queued commands form the next group. One is taken however large it is.
pub(crate) fn group_len<'a>(
    queued: impl Iterator<Item = &'a PendingCommand>,
    max_log_bytes: u64,
) -> usize {
    let max_bytes = MAX_GROUP_BYTES.min(MAX_GROUP_SHARE.of(max_log_bytes));
    let mut bytes = 0;
    let fitting = queued.take_while(|command| {
        bytes += command.record.len() as u64;
        bytes <= max_bytes
    });
    fitting.count().max(1)
}

/// Estimates what a command adds to a checkpoint.
pub(crate) fn growth_of(command: &PendingCommand) -> u64 {
    match command.purpose {
        // `growth_bytes` assumes that every item is new, so the record's length is often a tighter estimate.
        Purpose::Store { growth_bytes } => growth_bytes.min(command.record.len() * 3 / 2) as u64,
        Purpose::Free => 0,
    }
}

/// Removes and returns the commands whose growth does not fit.
pub(crate) fn remove_excess(
    ledger: &mut StoreLedger,
    group: &mut Vec<PendingCommand>,
) -> Vec<PendingCommand> {
    let mut free = ledger.max_growth();
    let is_excess = |command: &mut PendingCommand| {
        let Some(rest) = free.checked_sub(growth_of(command)) else { return true };
        free = rest;
        false
    };
    let excess: Vec<_> = group.extract_if(.., is_excess).collect();
    if !excess.is_empty() {
        ledger.note_rejected_growth();
    }
    excess
}

/// Keeps a full store from making every group wait for its whole timeout.
#[derive(Default)]
pub(crate) struct WaitPolicy {
    fail_fast_until: Option<Instant>,
}

impl WaitPolicy {
    /// Whether a group that has no space should go on waiting for some.
    pub(crate) fn may_wait(&mut self, deadline: Instant, now: Instant) -> bool {
        if self.fail_fast_until.is_some_and(|until| now < until) {
            return false;
        }
        if now >= deadline {
            self.fail_fast_until = Some(now + FAIL_FAST_FOR);
        }
        now < deadline
    }
}
