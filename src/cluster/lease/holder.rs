//! Acquires, renews and releases a lease in the bucket.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::kv::UpdateErrorKind;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::state::{CheckpointPointer, LeaseCandidate, LeaseRecord, LeaseState, RENEW_EVERY};
use crate::cluster::nats::{Nats, is_full};

const POLL_EVERY: Duration = Duration::from_millis(100);

pub(crate) struct Lease {
    nats: Arc<Nats>,
    key: String,
    /// The node's name, with a random suffix that is new for each acquisition.
    pub(crate) holder: String,
    state: Mutex<LeaseState>,
    renew_now: Notify,
    /// The checkpoint pointer in the last write that NATS acknowledged.
    confirmed: watch::Sender<Option<CheckpointPointer>>,
}

impl Lease {
    /// Waits for as long as another node keeps renewing the lease.
    pub(crate) async fn acquire(nats: &Arc<Nats>, partition: u32, node: &str) -> Arc<Self> {
        let key = format!("lease.{partition}");
        let holder = format!("{node}/{:x}", fastrand::u64(..));
        let mut candidate = LeaseCandidate::default();
        loop {
            if let Some((revision, record)) = read(nats, &key).await
                && candidate.may_take(&holder, revision, &record, Instant::now())
            {
                let lease = Self {
                    nats: nats.clone(),
                    key: key.clone(),
                    holder: holder.clone(),
                    state: Mutex::new(LeaseState::new(&holder, revision, record, Instant::now())),
                    renew_now: Notify::new(),
                    confirmed: watch::Sender::new(None),
                };
                if lease.write().await.is_ok() {
                    return Arc::new(lease);
                }
            }
            sleep(POLL_EVERY).await;
        }
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.state.lock().is_valid(Instant::now())
    }

    pub(crate) fn record(&self) -> LeaseRecord {
        self.state.lock().record.clone()
    }

    /// The next renewal records that the log has reached this sequence.
    pub(crate) fn note_log_reached(&self, sequence: u64) {
        self.state.lock().record.reached = sequence;
    }

    /// Returns once a renewal has stored this pointer.
    pub(crate) async fn set_checkpoint(&self, checkpoint: CheckpointPointer) {
        let checkpoint = Some(checkpoint);
        self.state.lock().record.checkpoint = checkpoint.clone();
        self.renew_now.notify_one();
        let _ = self.confirmed.subscribe().wait_for(|confirmed| *confirmed == checkpoint).await;
    }

    /// A lease that has only expired, as during an election in NATS, is not lost. The next renewal
    /// makes it valid again, and the partition need not be reloaded.
    pub(crate) async fn renew_until_lost(self: Arc<Self>) {
        while !self.state.lock().should_give_up(Instant::now()) {
            let _ = timeout(RENEW_EVERY, self.renew_now.notified()).await;
            if self.write().await == Err(UpdateErrorKind::WrongLastRevision) && self.is_lost().await
            {
                return;
            }
        }
    }

    /// Lets the next holder take the lease at once. If this fails, the lease expires instead.
    pub(crate) async fn release(&self) {
        self.state.lock().record.holder = None;
        if self.write().await == Err(UpdateErrorKind::WrongLastRevision) && !self.is_lost().await {
            let _ = self.write().await;
        }
    }

    async fn is_lost(&self) -> bool {
        let Some((revision, record)) = read(&self.nats, &self.key).await else { return false };
        self.state.lock().is_lost(&self.holder, revision, &record)
    }

    async fn write(&self) -> Result<(), UpdateErrorKind> {
        let record = self.record();
        let expected = self.state.lock().revision;
        let bytes = serde_json::to_vec(&record).map_err(|_| UpdateErrorKind::Other)?;
        let sent = Instant::now();
        let revision =
            self.nats.leases.update(&self.key, bytes.into(), expected).await.map_err(|error| {
                if is_full(&error) {
                    self.nats.note_store_full(0);
                }
                error.kind()
            })?;
        self.state.lock().confirm(revision, sent);
        self.confirmed.send_replace(record.checkpoint);
        Ok(())
    }
}

/// Returns the key's revision and value, or `None` if NATS does not answer.
async fn read(nats: &Nats, key: &str) -> Option<(u64, LeaseRecord)> {
    Some(match nats.leases.entry(key).await.ok()? {
        // A damaged value has no checkpoint. A trimmed log then has a gap, so the partition halts.
        Some(entry) => (entry.revision, serde_json::from_slice(&entry.value).unwrap_or_default()),
        None => (0, LeaseRecord::default()),
    })
}
