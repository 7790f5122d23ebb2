//! Keeps the cluster going when other users fill the store, and finds more space when it is short.
//!
//! NATS does not say what other users store, so the store may be full sooner than expected. The
//! bucket therefore holds a ballast, which is then deleted so that leases and drops go on.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::kv::UpdateErrorKind;
use tokio::time::{sleep, timeout};

use super::capacity::BALLAST_BYTES;
use super::membership::{HEARTBEAT_EVERY, Membership};
use super::nats::{Nats, probe_store_limit};

const BALLAST_KEY: &str = "ballast";
const POLL_EVERY: Duration = Duration::from_secs(10);

pub(super) async fn run(nats: Arc<Nats>, membership: Arc<Membership>) {
    let mut has_ballast = false;
    loop {
        has_ballast = has_ballast || store_ballast(&nats).await;
        if timeout(POLL_EVERY, nats.store_full.notified()).await.is_ok() {
            // The other nodes must learn of the limit first, or they would fill the ballast's space.
            membership.changed.notify_one();
            sleep(HEARTBEAT_EVERY).await;
            let subject = format!("{}{BALLAST_KEY}", nats.leases.prefix);
            let _ = nats.leases.stream.purge().filter(subject).await;
            while timeout(POLL_EVERY, nats.store_full.notified()).await.is_ok() {}
            has_ballast = false;
            continue;
        }
        if has_ballast {
            nats.ledger.lock().relax_limit();
        }
        probe_if_nearly_full(&nats).await;
    }
}

/// Returns whether the ballast is in place. Another node may have stored it.
async fn store_ballast(nats: &Nats) -> bool {
    let ballast = vec![0; nats.piece_bytes().min(BALLAST_BYTES as usize)];
    let stored = nats.leases.update(BALLAST_KEY, ballast.into(), 0).await;
    stored.err().is_none_or(|error| error.kind() == UpdateErrorKind::WrongLastRevision)
}

async fn probe_if_nearly_full(nats: &Nats) {
    let has_caps = nats.leases.stream.cached_info().config.max_bytes > 0;
    if has_caps || nats.config.max_store_bytes.is_some() {
        return;
    }
    let Some(max_bytes) = nats.ledger.lock().next_probe_bytes() else { return };
    let replicas = nats.checkpoints.cached_info().config.num_replicas;
    if let Some(bytes) =
        probe_store_limit(&nats.jetstream, &nats.config.name, replicas, max_bytes).await
    {
        nats.ledger.lock().raise_measured_bytes(bytes);
    }
}
