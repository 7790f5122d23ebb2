//! The rules of a lease.
//!
//! The clocks of two nodes are never compared. A candidate takes a lease once it has seen the same
//! revision for `TERM`. The holder stops serving sooner than that after it *sent* its last renewal.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

const TERM: Duration = Duration::from_secs(4);
const VALID_FOR: Duration = Duration::from_millis(3500);
pub(super) const RENEW_EVERY: Duration = Duration::from_millis(500);
/// A holder whose lease has been expired for this long stops renewing, and contends again.
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

// Two nodes never serve at once, even if one's clock runs a tenth slower than the other's.
const _: () = assert!(VALID_FOR.as_millis() <= TERM.as_millis() / 10 * 9);
// A lease stays valid while several renewals in a row fail quickly.
const _: () = assert!(5 * RENEW_EVERY.as_millis() < VALID_FOR.as_millis());

/// Where a checkpoint is stored, and the message with which the log continues after it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CheckpointPointer {
    pub(crate) subject: String,
    pub(crate) first_sequence: u64,
    pub(crate) bytes: u64,
    pub(crate) next_message: u64,
}

/// The value of a lease's key.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct LeaseRecord {
    pub(super) holder: Option<String>,
    pub(crate) checkpoint: Option<CheckpointPointer>,
    /// The log has reached this sequence, so a shorter log has lost messages.
    pub(crate) reached: u64,
}

/// Watches a lease until it may be taken.
#[derive(Default)]
pub(super) struct LeaseCandidate {
    /// The newest revision that was read, and when it was first read.
    newest: Option<(u64, Instant)>,
}

impl LeaseCandidate {
    /// Given the key's latest read, says whether `holder` should try to take the lease.
    pub(super) fn may_take(
        &mut self,
        holder: &str,
        revision: u64,
        record: &LeaseRecord,
        now: Instant,
    ) -> bool {
        // A lagging replica may return an older revision, which says nothing about the holder.
        self.newest.take_if(|&mut (newest, _)| newest < revision);
        let (_, unchanged_since) = *self.newest.get_or_insert((revision, now));
        record.holder.as_deref().is_none_or(|other| other == holder)
            || now >= unchanged_since + TERM
    }
}

/// A lease as its holder knows it.
pub(super) struct LeaseState {
    /// What the next renewal writes.
    pub(super) record: LeaseRecord,
    /// The revision that the next renewal expects.
    pub(super) revision: u64,
    valid_until: Instant,
}

impl LeaseState {
    /// Takes over from the record that was read. The lease is not valid until a write is confirmed.
    pub(super) fn new(holder: &str, revision: u64, record: LeaseRecord, now: Instant) -> Self {
        let record = LeaseRecord { holder: Some(holder.into()), ..record };
        Self { record, revision, valid_until: now }
    }

    /// Notes that a write, which was sent at `sent`, has been stored as `revision`.
    pub(super) fn confirm(&mut self, revision: u64, sent: Instant) {
        self.revision = revision;
        self.valid_until = sent + VALID_FOR;
    }

    pub(super) fn is_valid(&self, now: Instant) -> bool {
        now < self.valid_until
    }

    pub(super) fn should_give_up(&self, now: Instant) -> bool {
        now >= self.valid_until + GIVE_UP_AFTER
    }

    /// Given a read of the key after a write conflicted, says whether another node has taken
    /// the lease. The conflict may instead be with our own renewal, whose answer was lost.
    pub(super) fn is_lost(&mut self, holder: &str, revision: u64, record: &LeaseRecord) -> bool {
        if record.holder.as_deref() != Some(holder) {
            return revision > self.revision;
        }
        self.revision = self.revision.max(revision);
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(1);

    fn held_by(holder: &str) -> LeaseRecord {
        LeaseRecord { holder: Some(holder.into()), ..LeaseRecord::default() }
    }

    #[test]
    fn a_released_lease_or_our_own_is_taken_at_once() {
        for record in [LeaseRecord::default(), held_by("a")] {
            assert!(LeaseCandidate::default().may_take("a", 7, &record, Instant::now()));
        }
    }

    #[test]
    fn a_renewal_restarts_the_term_and_a_stale_read_does_not() {
        let start = Instant::now();
        let mut candidate = LeaseCandidate::default();
        let mut may_take =
            |revision, after| candidate.may_take("b", revision, &held_by("a"), start + after);
        assert!(!may_take(7, Duration::ZERO));
        assert!(!may_take(8, TERM));
        assert!(!may_take(7, TERM + TICK));
        assert!(!may_take(8, 2 * TERM - TICK));
        assert!(may_take(8, 2 * TERM));
    }

    #[test]
    fn the_holder_stops_serving_before_a_candidate_may_take_over() {
        let sent = Instant::now();
        let mut lease = LeaseState::new("a", 0, LeaseRecord::default(), sent);
        assert!(!lease.is_valid(sent));
        lease.confirm(1, sent);
        assert!(lease.is_valid(sent + VALID_FOR - TICK));

        // At the earliest, the candidate sees the renewal at the moment when it is sent.
        let mut candidate = LeaseCandidate::default();
        let mut times = (0..10_000).map(|ticks| sent + ticks * TICK);
        let taken = times.find(|&now| candidate.may_take("b", 1, &lease.record, now)).unwrap();
        assert!(!lease.is_valid(taken - TERM / 10));
    }

    #[test]
    fn an_expired_lease_is_renewed_until_the_holder_gives_up() {
        let start = Instant::now();
        let mut lease = LeaseState::new("a", 0, LeaseRecord::default(), start);
        lease.confirm(1, start);
        let later = start + VALID_FOR + GIVE_UP_AFTER;
        assert!(!lease.should_give_up(later - TICK) && lease.should_give_up(later));
        lease.confirm(2, later - TICK);
        assert!(lease.is_valid(later) && !lease.should_give_up(later));
    }

    #[test]
    fn only_a_newer_revision_of_another_holder_means_that_the_lease_is_lost() {
        let mut lease = LeaseState::new("a", 5, LeaseRecord::default(), Instant::now());
        assert!(!lease.is_lost("a", 4, &held_by("former")));
        assert!(!lease.is_lost("a", 6, &held_by("a")));
        assert!(!lease.is_lost("a", 5, &held_by("a")));
        assert_eq!(lease.revision, 6);
        assert!(lease.is_lost("a", 7, &held_by("b")));
    }

    #[test]
    fn a_takeover_keeps_the_checkpoint_and_the_logs_length() {
        let stored = r#"{"holder":"a","checkpoint":{"subject":"s","first_sequence":1,"bytes":2,"next_message":3},"reached":4}"#;
        let lease = LeaseState::new("b", 1, serde_json::from_str(stored).unwrap(), Instant::now());
        assert_eq!(serde_json::to_string(&lease.record).unwrap(), stored.replace("\"a\"", "\"b\""));
    }
}
