//! How the store is divided. `docs/cluster.md` quotes some of these figures.

/// A numerator and a denominator.
#[derive(Clone, Copy)]
pub(super) struct Fraction(pub(super) u64, pub(super) u64);

impl Fraction {
    pub(super) const fn of(self, bytes: u64) -> u64 {
        bytes / self.1 * self.0
    }
}

/// A value in the bucket that is deleted when the store is full, so that leases can be renewed.
pub(crate) const BALLAST_BYTES: u64 = 256 << 10;
/// The bucket holds the ballast, and the leases of the largest number of partitions.
pub(crate) const BUCKET_BYTES: u64 = BALLAST_BYTES + (256 << 10);

/// The fraction of the store that partitions may claim. The rest is kept for leases and drops.
pub(super) const CLAIMABLE: Fraction = Fraction(15, 16);
/// The checkpoints' share of the claimable space. Beyond it, sketches cannot grow.
pub(super) const CHECKPOINT_SHARE: Fraction = Fraction(3, 4);
/// Until the checkpoints' share is used up, a write may add at least this fraction of it.
pub(super) const MIN_GROWTH: Fraction = Fraction(1, 20);
/// While the checkpoints exceed their share by less than this, any drop lets a write through.
pub(super) const TOLERATED_EXCESS: Fraction = Fraction(1, 8);
/// Growth is claimed twice, because a checkpoint is kept until the next one is complete.
pub(super) const CHECKPOINT_COPIES: u64 = 2;

/// A node may take this fraction of the free share between two heartbeats, so eight nodes can grow
/// at once without hearing of each other.
pub(super) const MAX_UNANNOUNCED: Fraction = Fraction(1, 8);
/// Beyond this fraction of the checkpoints' share, a node rewrites checkpoints whose size has
/// changed, and probes for more space.
pub(super) const NEARLY_FULL: Fraction = Fraction(3, 4);
/// In a nearly full store, a checkpoint is rewritten if that would free this fraction of it.
pub(super) const REWRITE_IF_SHRUNK_BY: Fraction = Fraction(1, 256);
/// In a nearly full store, a checkpoint is rewritten once the estimate of the next is this much
/// larger, because estimates run high.
pub(super) const REWRITE_IF_GROWN_BY: Fraction = Fraction(1, 16);
/// Logs are trimmed at this fraction of their space, so that writes go on during the checkpoint.
pub(super) const TRIM_LOGS_AT: Fraction = Fraction(1, 2);
/// In a small store, a group takes at most this fraction of its log's space.
pub(super) const MAX_GROUP_SHARE: Fraction = Fraction(1, 4);

/// Where streams must have caps, the checkpoints get this fraction of the store.
pub(super) const CHECKPOINTS_CAP: Fraction = Fraction(11, 16);
/// Where streams must have caps, the logs together get this fraction of the store.
pub(super) const LOGS_CAP: Fraction = Fraction(1, 4);
/// The logs' caps, as a fraction of the checkpoints' cap.
pub(super) const LOGS_PER_CHECKPOINTS_CAP: Fraction = Fraction(4, 11);

const _: () = {
    let store = 1 << 30;
    let share = CHECKPOINT_SHARE.of(CLAIMABLE.of(store));
    let last_write = CHECKPOINT_COPIES * MIN_GROWTH.of(share);
    // The manual promises 70% of the store to the checkpoints.
    assert!(100 * share / store == 70);
    // The write that crosses the share does not take the checkpoints beyond what is tolerated.
    assert!(last_write <= TOLERATED_EXCESS.of(share));
    // The logs have space left even after a write at the end of what is tolerated.
    assert!(share + TOLERATED_EXCESS.of(share) + last_write < CLAIMABLE.of(store));
    // Estimates are corrected before their error alone could get a write rejected.
    assert!(NEARLY_FULL.of(share) + REWRITE_IF_GROWN_BY.of(share) < share);
    // What drops have freed, but no checkpoint has reclaimed, is less than one write may add.
    assert!(REWRITE_IF_SHRUNK_BY.of(share) < MIN_GROWTH.of(share));
    // A whole group fits beside a log that is about to be trimmed.
    assert!(TRIM_LOGS_AT.of(store) + MAX_GROUP_SHARE.of(store) <= store);
    // The caps leave the space for leases and drops free.
    assert!(CHECKPOINTS_CAP.of(store) + LOGS_CAP.of(store) <= CLAIMABLE.of(store));
    // Both ways to work out the logs' caps agree.
    assert!(LOGS_PER_CHECKPOINTS_CAP.of(CHECKPOINTS_CAP.of(store)) == LOGS_CAP.of(store));
};
