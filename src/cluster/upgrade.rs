//! Raises the cluster's format once no node of an older release is left.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::membership::Membership;
use super::nats::Nats;
use crate::sketch::StoredFormat;

const POLL_EVERY: Duration = Duration::from_millis(20);
const RETRY_BACKOFF: Duration = Duration::from_secs(1);

pub(super) async fn run(nats: Arc<Nats>, membership: Arc<Membership>) {
    while nats.layout.format() < StoredFormat::NEWEST {
        if membership.members.lock().can_upgrade(StoredFormat::NEWEST, nats.layout.partitions) {
            match nats.layout.raise_format(&nats.leases).await {
                Ok(()) => membership.changed.notify_one(),
                Err(cause) => {
                    tracing::warn!(cause, "cannot raise the cluster's format yet");
                    sleep(RETRY_BACKOFF).await;
                }
            }
        }
        sleep(POLL_EVERY).await;
    }
}
