//! Shares JetStream's room among the partitions, so that it never fills.
//!
//! Each partition claims its log, its checkpoint, and room for its next checkpoint. The claims
//! travel in heartbeats. Checkpoints may take three quarters of the room and no more, so there is
//! always some for the logs, and a sixteenth is left out for leases and drops.

use std::time::{Duration, Instant};

use async_nats::jetstream::stream::Stream;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::store_limit::BALLAST_BYTES;

/// What a capped stream keeps free for fences and drops.
const CAP_MARGIN_BYTES: u64 = 8 << 10;
/// Between two heartbeats, a node may take the room that is left divided by this.
const UNANNOUNCED_DIVISOR: u64 = 8;
/// For this long, other nodes are told of a limit that this one has hit.
const NEWS_LASTS: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) log: u64,
    pub(super) checkpoint: u64,
    #[serde(rename = "next")]
    pub(super) next_checkpoint: u64,
}

struct Ledger {
    claims: Vec<Claim>,
    measured: u64,
    /// What the cluster held when NATS last refused it, and when that was if we saw it ourselves.
    hit: Option<(u64, Option<Instant>)>,
    /// The checkpoints' claim when growth was last refused.
    full_at: u64,
    /// How much this node's claims have grown since its last heartbeat.
    unannounced: u64,
}

impl Ledger {
    fn sum(&self, of: fn(&Claim) -> u64) -> u64 {
        self.claims.iter().map(of).fold(0, u64::saturating_add)
    }

    fn stored(&self) -> u64 {
        self.sum(|it| it.log + it.checkpoint)
    }

    fn limit(&self) -> u64 {
        let measured = self.measured.saturating_sub(BALLAST_BYTES as u64);
        self.hit.map_or(measured, |(bytes, _)| bytes.min(measured))
    }

    fn usable(&self) -> u64 {
        self.limit() / 16 * 15
    }

    /// What the checkpoints need, now and once each has been written again.
    fn state(&self) -> u64 {
        self.sum(|it| it.checkpoint.max(it.next_checkpoint) + it.next_checkpoint)
    }

    fn for_logs(&self) -> u64 {
        self.usable().saturating_sub(self.sum(|it| it.checkpoint + it.next_checkpoint))
    }
}

/// The store's use, for the metrics page.
pub(crate) struct StoreUse {
    pub(crate) log_bytes: u64,
    pub(crate) state_bytes: u64,
    /// Absent if none is known.
    pub(crate) state_limit_bytes: Option<u64>,
}

pub(super) struct Room {
    ledger: Mutex<Ledger>,
    log_caps: Vec<u64>,
    checkpoint_cap: u64,
    pub(super) limit_hit: Notify,
}

impl Room {
    pub(super) fn new(measured: u64, logs: &[Stream], checkpoints: &Stream) -> Self {
        let cap = |stream: &Stream| match stream.cached_info().config.max_bytes {
            cap @ 1.. => (cap as u64).saturating_sub(CAP_MARGIN_BYTES),
            _ => u64::MAX,
        };
        let claims =
            logs.iter().map(|log| Claim { log: log.cached_info().state.bytes, ..Claim::default() });
        Self {
            ledger: Mutex::new(Ledger {
                claims: claims.collect(),
                measured,
                hit: None,
                full_at: 0,
                unannounced: 0,
            }),
            log_caps: logs.iter().map(cap).collect(),
            checkpoint_cap: cap(checkpoints),
            limit_hit: Notify::new(),
        }
    }

    pub(super) fn claim(&self, partition: u32) -> Claim {
        self.ledger.lock().claims[partition as usize]
    }

    pub(super) fn set_claim(&self, partition: u32, claim: Claim) {
        self.ledger
            .lock()
            .claims
            .get_mut(partition as usize)
            .into_iter()
            .for_each(|it| *it = claim);
    }

    /// Sets the claim of a partition that this node serves, and counts its growth as unannounced.
    pub(super) fn renew_claim(&self, partition: u32, claim: Claim) {
        let mut ledger = self.ledger.lock();
        let before = std::mem::replace(&mut ledger.claims[partition as usize], claim);
        ledger.unannounced += 2 * claim.next_checkpoint.saturating_sub(before.next_checkpoint);
    }

    pub(super) fn note_heartbeat(&self) {
        self.ledger.lock().unannounced = 0;
    }

    /// Whether growth should wait for a heartbeat. Other nodes may be filling the same room unseen.
    pub(super) fn grows_too_fast(&self) -> bool {
        let ledger = self.ledger.lock();
        ledger.unannounced
            > self.for_state(&ledger).saturating_sub(ledger.state()) / UNANNOUNCED_DIVISOR
    }

    fn for_state(&self, ledger: &Ledger) -> u64 {
        (ledger.usable() / 4 * 3).min(self.checkpoint_cap)
    }

    /// How much more the sketches may grow. Growth counts twice: in this checkpoint and the next.
    pub(super) fn for_growth(&self) -> u64 {
        let ledger = self.ledger.lock();
        let most = self.for_state(&ledger);
        // Claims arrive late, so growth may be refused only once the sketches are past their share.
        // The limit follows that point, by up to an eighth, so that any drop lets a small write pass.
        let limit = ledger.full_at.saturating_sub(1).clamp(most, most.saturating_add(most / 8));
        if ledger.state() > limit {
            0
        } else {
            (most.saturating_sub(ledger.state()) / 2).max(most / 20)
        }
    }

    pub(super) fn note_refused_growth(&self) {
        let mut ledger = self.ledger.lock();
        ledger.full_at = ledger.state();
    }

    /// What a partition's log could hold if every log were empty.
    pub(super) fn for_log(&self, partition: u32) -> u64 {
        self.ledger.lock().for_logs().min(self.log_caps[partition as usize])
    }

    pub(super) fn log_takes(&self, partition: u32, bytes: u64) -> bool {
        let ledger = self.ledger.lock();
        ledger.sum(|it| it.log) + bytes <= ledger.for_logs()
            && ledger.claims[partition as usize].log + bytes <= self.log_caps[partition as usize]
    }

    /// Whether the sketches are near their limit.
    pub(super) fn is_tight(&self) -> bool {
        let ledger = self.ledger.lock();
        ledger.state() > self.for_state(&ledger) / 4 * 3
    }

    /// Whether a partition should write a checkpoint for the room's sake.
    pub(super) fn wants_checkpoint(&self, partition: u32) -> bool {
        let is_tight = self.is_tight();
        let ledger = self.ledger.lock();
        let (Claim { log, checkpoint, next_checkpoint }, partitions) =
            (ledger.claims[partition as usize], ledger.claims.len() as u64);
        let (logs, half) = (ledger.sum(|it| it.log), ledger.for_logs() / 2);
        log > 0
            && (log > (half / partitions).max(checkpoint)
                || log > self.log_caps[partition as usize] / 2
                || (logs > half && log * partitions >= logs)
                // It frees what was dropped, and replaces an estimate by a fact.
                || (is_tight && (next_checkpoint < checkpoint - checkpoint / 256 || next_checkpoint > checkpoint + checkpoint / 16)))
    }

    /// Whether its next checkpoint can be stored at all. That may use the ballast's room.
    pub(super) fn checkpoint_fits(&self, partition: u32) -> bool {
        let ledger = self.ledger.lock();
        let next = ledger.claims[partition as usize].next_checkpoint;
        ledger.stored() + next <= ledger.limit().saturating_add(BALLAST_BYTES as u64)
            && ledger.sum(|it| it.checkpoint) + next <= self.checkpoint_cap
    }

    pub(super) fn hit_limit(&self, unclaimed_bytes: u64) {
        let mut ledger = self.ledger.lock();
        ledger.hit = Some((ledger.stored() + unclaimed_bytes, Some(Instant::now())));
        self.limit_hit.notify_one();
    }

    pub(super) fn has_hit_limit(&self) -> bool {
        self.news().is_some()
    }

    /// A limit that this node has just hit.
    pub(super) fn news(&self) -> Option<u64> {
        let (bytes, when) = self.ledger.lock().hit?;
        when.filter(|when| when.elapsed() < NEWS_LASTS).map(|_| bytes)
    }

    pub(super) fn hear_of_limit(&self, bytes: u64) {
        let mut ledger = self.ledger.lock();
        if bytes < ledger.limit() {
            ledger.hit = Some((bytes, None));
            self.limit_hit.notify_one();
        }
    }

    /// Raises a limit that was hit, by a step, in case room has been made.
    pub(super) fn try_for_more(&self) {
        let mut ledger = self.ledger.lock();
        let raised = ledger.hit.map(|(bytes, _)| bytes.saturating_add((bytes / 4).max(4 << 20)));
        ledger.hit = raised.filter(|&bytes| bytes < ledger.measured).map(|bytes| (bytes, None));
    }

    pub(super) fn measured_bytes(&self) -> u64 {
        self.ledger.lock().measured
    }

    pub(super) fn raise_measure(&self, bytes: u64) {
        let mut ledger = self.ledger.lock();
        ledger.measured = bytes.max(ledger.measured);
    }

    pub(super) fn store_use(&self) -> StoreUse {
        let ledger = self.ledger.lock();
        let state_limit_bytes = Some(self.for_state(&ledger)).filter(|&bytes| bytes < 1 << 60);
        StoreUse {
            log_bytes: ledger.sum(|it| it.log),
            state_bytes: ledger.state(),
            state_limit_bytes,
        }
    }
}
