//! One node's account of what every partition takes of the store.
//!
//! Each partition claims space for its log, its checkpoint and its next checkpoint. The claims of
//! other nodes arrive in heartbeats, so they are always a little out of date.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::shares::{
    BALLAST_BYTES, CHECKPOINT_COPIES, CHECKPOINT_SHARE, CLAIMABLE, Fraction, MAX_UNANNOUNCED,
    MIN_GROWTH, NEARLY_FULL, REWRITE_IF_GROWN_BY, REWRITE_IF_SHRUNK_BY, TOLERATED_EXCESS,
    TRIM_LOGS_AT,
};
use crate::storage::archive::ArchiveSize;

/// A capped stream keeps this much free for fences and drops.
const CAP_MARGIN_BYTES: u64 = 8 << 10;
/// A log that costs less than this to replay is trimmed only to free space.
const MIN_REPLAY_COST: u64 = 16 << 20;
/// For this long after NATS rejected a write for lack of space, the other nodes are told of it.
const ANNOUNCE_LIMIT_FOR: Duration = Duration::from_secs(2);
/// A limit that was hit is raised again in steps of this fraction.
const LIMIT_STEP: Fraction = Fraction(1, 4);
const MIN_LIMIT_STEP_BYTES: u64 = 4 << 20;
/// A nearly full cluster probes for up to this many times its limit.
const REPROBE_FACTOR: u64 = 4;
/// A limit this large means that there is none. It still fits the `i64` of a stream's cap.
const UNLIMITED_BYTES: u64 = 1 << 60;

/// The bytes that one partition takes of the store.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub(crate) log: u64,
    pub(crate) checkpoint: u64,
    #[serde(rename = "next")]
    pub(crate) next_checkpoint: u64,
}

impl Claim {
    /// `unapplied_bytes` is growth that has been admitted but does not yet show in `memory_bytes`.
    /// Without it, all of a node's partitions could be admitted to the same free space.
    pub(crate) fn new(
        log: u64,
        last: ArchiveSize,
        memory_bytes: u64,
        unapplied_bytes: u64,
    ) -> Self {
        let next_checkpoint = last.next_file_bytes(memory_bytes) + unapplied_bytes;
        Self { log, checkpoint: last.file_bytes, next_checkpoint }
    }
}

/// The store's use, for the metrics page.
pub(crate) struct StoreUse {
    pub(crate) log_bytes: u64,
    pub(crate) checkpoint_bytes: u64,
    /// Absent if no limit is known.
    pub(crate) checkpoint_limit_bytes: Option<u64>,
}

/// What the cluster held when NATS rejected a write for lack of space.
#[derive(Clone, Copy)]
struct HitLimit {
    bytes: u64,
    /// Absent if another node reported the limit, or if it has been raised since.
    at: Option<Instant>,
}

pub(crate) struct StoreLedger {
    claims: Vec<Claim>,
    log_caps: Vec<u64>,
    checkpoints_cap: u64,
    /// The limit that was configured or probed. Other users of the store may leave us less.
    measured_bytes: u64,
    hit_limit: Option<HitLimit>,
    /// The value of `checkpoint_claim` when growth was last rejected.
    claim_at_rejection: u64,
    /// How much this node has added to the checkpoints' claim since its last heartbeat.
    unannounced_bytes: u64,
}

impl StoreLedger {
    /// The caps are the streams' `max_bytes`, which is positive only if a stream has a cap.
    pub(crate) fn new(measured_bytes: u64, log_caps: &[i64], checkpoints_cap: i64) -> Self {
        let usable = |cap: i64| match cap {
            1.. => (cap as u64).saturating_sub(CAP_MARGIN_BYTES),
            _ => u64::MAX,
        };
        Self {
            claims: vec![Claim::default(); log_caps.len()],
            log_caps: log_caps.iter().copied().map(usable).collect(),
            checkpoints_cap: usable(checkpoints_cap),
            measured_bytes,
            hit_limit: None,
            claim_at_rejection: 0,
            unannounced_bytes: 0,
        }
    }

    /// Records the claim of a partition that this node does not serve.
    pub(crate) fn set_claim(&mut self, partition: u32, claim: Claim) {
        self.claims[partition as usize] = claim;
    }

    /// Records the claim of a partition that this node serves.
    pub(crate) fn set_own_claim(&mut self, partition: u32, claim: Claim) {
        let before = std::mem::replace(&mut self.claims[partition as usize], claim);
        self.unannounced_bytes +=
            CHECKPOINT_COPIES * claim.next_checkpoint.saturating_sub(before.next_checkpoint);
    }

    /// Returns these partitions' claims for a heartbeat, and counts all growth as announced.
    pub(crate) fn announce(&mut self, partitions: &[u32]) -> Vec<(u32, Claim)> {
        self.unannounced_bytes = 0;
        partitions.iter().map(|&partition| (partition, self.claims[partition as usize])).collect()
    }

    fn sum(&self, bytes: fn(&Claim) -> u64) -> u64 {
        self.claims.iter().map(bytes).fold(0, u64::saturating_add)
    }

    fn stored_bytes(&self) -> u64 {
        self.sum(|claim| claim.log + claim.checkpoint)
    }

    fn limit(&self) -> u64 {
        let measured = self.measured_bytes.saturating_sub(BALLAST_BYTES);
        self.hit_limit.map_or(measured, |hit| hit.bytes.min(measured))
    }

    /// What the checkpoints need, both now and after each has been rewritten.
    fn checkpoint_claim(&self) -> u64 {
        self.sum(|claim| claim.checkpoint.max(claim.next_checkpoint) + claim.next_checkpoint)
    }

    fn checkpoint_share(&self) -> u64 {
        CHECKPOINT_SHARE.of(CLAIMABLE.of(self.limit())).min(self.checkpoints_cap)
    }

    fn free_checkpoint_share(&self) -> u64 {
        self.checkpoint_share().saturating_sub(self.checkpoint_claim())
    }

    /// The logs may use whatever the checkpoints do not.
    fn log_share(&self) -> u64 {
        let checkpoints = self.sum(|claim| claim.checkpoint + claim.next_checkpoint);
        CLAIMABLE.of(self.limit()).saturating_sub(checkpoints)
    }

    fn is_nearly_full(&self) -> bool {
        self.checkpoint_claim() > NEARLY_FULL.of(self.checkpoint_share())
    }

    /// How many bytes the next group may add to the sketches.
    pub(super) fn max_growth(&self) -> u64 {
        let share = self.checkpoint_share();
        // The claim is usually past the share by the time that growth is rejected. The limit moves
        // up to just below that point, so that even a small drop lets a write through again.
        let tolerated = share.saturating_add(TOLERATED_EXCESS.of(share));
        let limit = self.claim_at_rejection.saturating_sub(1).clamp(share, tolerated);
        if self.checkpoint_claim() > limit {
            return 0;
        }
        (self.free_checkpoint_share() / CHECKPOINT_COPIES).max(MIN_GROWTH.of(share))
    }

    /// Whether the sketches may grow by this much at once. A node that has grown fast waits for its
    /// next heartbeat, because other nodes may be filling the same space.
    pub(crate) fn admits_growth(&self, bytes: u64) -> bool {
        bytes <= self.max_growth()
            && self.unannounced_bytes <= MAX_UNANNOUNCED.of(self.free_checkpoint_share())
    }

    pub(super) fn note_rejected_growth(&mut self) {
        self.claim_at_rejection = self.checkpoint_claim();
    }

    /// What a partition's log could hold if every log were empty.
    pub(crate) fn max_log_bytes(&self, partition: u32) -> u64 {
        self.log_share().min(self.log_caps[partition as usize])
    }

    /// Whether a partition's log has space for this much more.
    pub(crate) fn log_fits(&self, partition: u32, bytes: u64) -> bool {
        self.sum(|claim| claim.log) + bytes <= self.log_share()
            && self.claims[partition as usize].log + bytes <= self.log_caps[partition as usize]
    }

    /// Whether it is worth waiting for `log_fits`. The logs' share itself may grow soon if the
    /// store is nearly full or has just proved full, because checkpoints are then rewritten.
    pub(crate) fn log_may_fit_later(&self, partition: u32, bytes: u64, now: Instant) -> bool {
        bytes <= self.max_log_bytes(partition)
            || self.recently_hit_limit(now).is_some()
            || self.is_nearly_full()
    }

    /// Whether a partition should write a checkpoint. `is_blocked` says that its writes wait for space.
    pub(crate) fn should_checkpoint(
        &self,
        partition: u32,
        replay_cost: u64,
        is_blocked: bool,
    ) -> bool {
        let claim = self.claims[partition as usize];
        let is_slow_to_replay = replay_cost > claim.checkpoint.max(MIN_REPLAY_COST);
        let frees_space = claim.log > 0
            && (is_blocked || self.is_log_long(partition) || self.is_checkpoint_stale(claim));
        (is_slow_to_replay || frees_space) && self.checkpoint_fits(claim.next_checkpoint)
    }

    fn is_log_long(&self, partition: u32) -> bool {
        let Claim { log, checkpoint, .. } = self.claims[partition as usize];
        let partitions = self.claims.len() as u64;
        let all_logs = self.sum(|claim| claim.log);
        let threshold = TRIM_LOGS_AT.of(self.log_share());
        log > (threshold / partitions).max(checkpoint)
            || log > TRIM_LOGS_AT.of(self.log_caps[partition as usize])
            || (all_logs > threshold && log * partitions >= all_logs)
    }

    fn is_checkpoint_stale(&self, Claim { checkpoint, next_checkpoint, .. }: Claim) -> bool {
        let accurate = checkpoint - REWRITE_IF_SHRUNK_BY.of(checkpoint)
            ..=checkpoint + REWRITE_IF_GROWN_BY.of(checkpoint);
        self.is_nearly_full() && !accurate.contains(&next_checkpoint)
    }

    /// A checkpoint frees space in the end, so it may use the ballast's.
    fn checkpoint_fits(&self, bytes: u64) -> bool {
        self.stored_bytes() + bytes <= self.limit().saturating_add(BALLAST_BYTES)
            && self.sum(|claim| claim.checkpoint) + bytes <= self.checkpoints_cap
    }

    /// Lowers the limit to what is stored, of which `unclaimed_bytes` are in no claim.
    pub(crate) fn note_store_full(&mut self, unclaimed_bytes: u64, now: Instant) {
        self.hit_limit =
            Some(HitLimit { bytes: self.stored_bytes() + unclaimed_bytes, at: Some(now) });
    }

    /// The limit to tell the other nodes, if this node has just hit one.
    pub(crate) fn recently_hit_limit(&self, now: Instant) -> Option<u64> {
        let hit = self.hit_limit?;
        (now < hit.at? + ANNOUNCE_LIMIT_FOR).then_some(hit.bytes)
    }

    /// Adopts a limit that another node has hit, and returns true, if it is lower than ours.
    pub(crate) fn lower_limit(&mut self, bytes: u64) -> bool {
        let is_lower = bytes < self.limit();
        if is_lower {
            self.hit_limit = Some(HitLimit { bytes, at: None });
        }
        is_lower
    }

    /// Raises a limit that was hit by one step, in case space has been freed.
    pub(crate) fn relax_limit(&mut self) {
        let Some(HitLimit { bytes, .. }) = self.hit_limit else { return };
        let bytes = bytes.saturating_add(LIMIT_STEP.of(bytes).max(MIN_LIMIT_STEP_BYTES));
        self.hit_limit = (bytes < self.measured_bytes).then_some(HitLimit { bytes, at: None });
    }

    /// The largest limit to probe for. Returns `None` unless the store is nearly full.
    pub(crate) fn next_probe_bytes(&self) -> Option<u64> {
        let bytes = self.measured_bytes.saturating_mul(REPROBE_FACTOR).min(UNLIMITED_BYTES);
        self.is_nearly_full().then_some(bytes)
    }

    pub(crate) fn raise_measured_bytes(&mut self, bytes: u64) {
        self.measured_bytes = self.measured_bytes.max(bytes);
    }

    pub(crate) fn store_use(&self) -> StoreUse {
        StoreUse {
            log_bytes: self.sum(|claim| claim.log),
            checkpoint_bytes: self.checkpoint_claim(),
            checkpoint_limit_bytes: Some(self.checkpoint_share())
                .filter(|&bytes| bytes < UNLIMITED_BYTES),
        }
    }
}
