//! The right to serve one partition, kept in a KV key and changed only by
//! compare-and-set, since a KV read may be stale.
//!
//! No clocks are compared. A contender takes a lease whose revision it has seen
//! stand still for `TERM` on its own clock; the holder stops serving sooner than
//! that after it *sent* its last renewal. The key also names the checkpoint, so
//! taking the lease proves that the name is current, and a former holder cannot
//! change it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::kv::UpdateErrorKind;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::nats::{Nats, is_full, unavailable};
use crate::error::Result;

const TERM: Duration = Duration::from_secs(4);
/// Less than `TERM`, to allow for clocks that run at different rates.
const VALID_FOR: Duration = Duration::from_millis(3500);
const RENEW_EVERY: Duration = Duration::from_millis(500);
/// A lease that cannot be renewed for this long is sought anew.
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// Where a checkpoint is, and where the log takes over from it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Pointer {
    pub(super) subject: String,
    pub(super) first_sequence: u64,
    pub(super) bytes: u64,
    pub(super) next_message: u64,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Value {
    holder: Option<String>,
    pub(super) checkpoint: Option<Pointer>,
    /// The log is known to have come this far, so a shorter one has lost messages.
    pub(super) reached: u64,
}

pub(super) struct Lease {
    nats: Arc<Nats>,
    key: String,
    /// Unique to this one tenure.
    pub(super) holder: String,
    /// What the next renewal writes.
    wanted: Mutex<Value>,
    revision: Mutex<u64>,
    valid_until: Mutex<Instant>,
    renew_now: Notify,
    confirmed: watch::Sender<Option<Pointer>>,
}

impl Lease {
    /// Waits for as long as another node keeps renewing.
    pub(super) async fn acquire(nats: &Arc<Nats>, partition: u32, node: &str) -> Arc<Self> {
        let (key, holder) =
            (format!("lease.{partition}"), format!("{node}/{:x}", fastrand::u64(..)));
        let mut seen: Option<(u64, Instant)> = None;
        loop {
            if let Ok((revision, value)) = read(nats, &key).await {
                // A lagging replica's older revision is no sign of life, nor of death.
                let (newest, since) = seen
                    .filter(|&(newest, _)| newest >= revision)
                    .unwrap_or((revision, Instant::now()));
                seen = Some((newest, since));
                let is_free = value.holder.as_ref().is_none_or(|other| *other == holder);
                if is_free || since.elapsed() >= TERM {
                    let lease = Self {
                        nats: nats.clone(),
                        key: key.clone(),
                        holder: holder.clone(),
                        confirmed: watch::Sender::new(None),
                        wanted: Mutex::new(Value { holder: Some(holder.clone()), ..value }),
                        revision: Mutex::new(revision),
                        valid_until: Mutex::new(Instant::now()),
                        renew_now: Notify::new(),
                    };
                    if lease.write().await.is_ok() {
                        return Arc::new(lease);
                    }
                }
            }
            sleep(LOOK_EVERY).await;
        }
    }

    pub(super) fn is_valid(&self) -> bool {
        Instant::now() < *self.valid_until.lock()
    }

    pub(super) fn value(&self) -> Value {
        self.wanted.lock().clone()
    }

    pub(super) fn reach(&self, sequence: u64) {
        self.wanted.lock().reached = sequence;
    }

    /// Returns once the key names this checkpoint.
    pub(super) async fn point_to(&self, checkpoint: Pointer) {
        let checkpoint = Some(checkpoint);
        self.wanted.lock().checkpoint = checkpoint.clone();
        self.renew_now.notify_one();
        let _ = self.confirmed.subscribe().wait_for(|confirmed| *confirmed == checkpoint).await;
    }

    /// Renews until another node has the lease. One that merely lapsed, as during
    /// an election in NATS, comes back with the next renewal and needs no reload.
    pub(super) async fn keep(&self) {
        while self.valid_until.lock().elapsed() < GIVE_UP_AFTER {
            let _ = timeout(RENEW_EVERY, self.renew_now.notified()).await;
            if self.write().await == Err(UpdateErrorKind::WrongLastRevision)
                && self.is_taken().await
            {
                return;
            }
        }
    }

    /// Spares the next holder the wait. If it fails, the lease runs out instead.
    pub(super) async fn release(&self) {
        self.wanted.lock().holder = None;
        if self.write().await == Err(UpdateErrorKind::WrongLastRevision) && !self.is_taken().await {
            let _ = self.write().await;
        }
    }

    /// A renewal whose answer was lost also moves the revision; this catches up with it.
    async fn is_taken(&self) -> bool {
        let Ok((revision, value)) = read(&self.nats, &self.key).await else { return false };
        let mut own = self.revision.lock();
        if value.holder.as_ref() != Some(&self.holder) {
            return revision > *own;
        }
        *own = revision.max(*own);
        false
    }

    async fn write(&self) -> Result<(), UpdateErrorKind> {
        let (value, revision, sent) = (self.value(), *self.revision.lock(), Instant::now());
        let bytes = serde_json::to_vec(&value).map_err(|_| UpdateErrorKind::Other)?;
        let revision =
            self.nats.leases.update(&self.key, bytes.into(), revision).await.map_err(|error| {
                if is_full(&error) {
                    self.nats.note_full(0);
                }
                error.kind()
            })?;
        *self.revision.lock() = revision;
        *self.valid_until.lock() = sent + VALID_FOR;
        self.confirmed.send_replace(value.checkpoint);
        Ok(())
    }
}

async fn read(nats: &Nats, key: &str) -> Result<(u64, Value)> {
    let Some(entry) = nats.leases.entry(key).await.map_err(unavailable)? else {
        return Ok((0, Value::default()));
    };
    // Without its checkpoint's name, a trimmed log shows as a gap and halts.
    Ok((entry.revision, serde_json::from_slice(&entry.value).unwrap_or_default()))
}
