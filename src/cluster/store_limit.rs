//! Finds out how much JetStream will hold, and survives finding that it holds less.
//!
//! NATS tells a client its account's limit but not the server's. It does refuse a stream whose cap
//! it could not honour, so an empty stream is made and removed to ask. What other users store is
//! still unknown. Against that, the bucket holds a ballast, which is removed when the store proves
//! full, so that leases and drops go on.

use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::{Context, ErrorCode, stream};
use tokio::time::{sleep, timeout};

use super::members::HEARTBEAT_EVERY;
use super::node::Cluster;
use super::streams::refusal_code;

/// With this much the logs never need an early checkpoint, so more is asked for only when needed.
pub(super) const PLENTY_BYTES: u64 = 4 << 30;
pub(super) const BALLAST_BYTES: usize = 256 << 10;
const BALLAST_KEY: &str = "ballast";
const LEAST_BYTES: u64 = 256 << 10;
const LOOK_EVERY: Duration = Duration::from_secs(10);

/// The largest cap up to `most` that NATS grants, to within a sixteenth. `None` if it cannot be asked.
pub(super) async fn measure(
    jetstream: &Context,
    cluster_name: &str,
    replicas: usize,
    most: u64,
) -> Option<u64> {
    let name = format!("{cluster_name}_probe");
    // A probe that we could not remove would keep its reservation.
    if jetstream
        .delete_stream(&name)
        .await
        .is_err_and(|error| !error.to_string().contains("not found"))
    {
        return None;
    }
    let fits = async |bytes: u64| {
        for _ in 0..10 {
            let probe = stream::Config {
                name: name.clone(),
                subjects: vec![format!("{cluster_name}.probe")],
                num_replicas: replicas,
                max_bytes: bytes as i64,
                ..Default::default()
            };
            let created = jetstream.create_stream(probe).await;
            let is_too_large = |error| {
                matches!(
                    refusal_code(error),
                    Some(
                        ErrorCode::STORAGE_RESOURCES_EXCEEDED
                            | ErrorCode::ACCOUNT_RESOURCES_EXCEEDED
                    )
                ) || error.to_string().contains("insufficient storage")
            };
            if created.as_ref().is_err_and(is_too_large) {
                // Another node's probe may be what takes the room.
                if jetstream.get_stream(&name).await.is_err() {
                    return Some(false);
                }
            } else if created.as_ref().err().and_then(refusal_code)
                != Some(ErrorCode::STREAM_NAME_EXIST)
            {
                let _ = jetstream.delete_stream(&name).await;
                return created.ok().map(|_| true);
            }
            sleep(Duration::from_millis(fastrand::u64(50..200))).await;
        }
        None
    };
    let mut granted = most;
    while !fits(granted).await? {
        granted = Some(granted / 2).filter(|&bytes| bytes >= LEAST_BYTES)?;
    }
    for step in [2, 4, 8, 16].map(|divisor| granted / divisor) {
        if granted + step <= most && fits(granted + step).await? {
            granted += step;
        }
    }
    Some(granted)
}

impl Cluster {
    /// Keeps the ballast in place, and looks for more room whenever room is short.
    pub(super) async fn watch_store(self: Arc<Self>) {
        let (nats, mut has_ballast) = (&self.nats, false);
        loop {
            if !has_ballast {
                let ballast = vec![0; BALLAST_BYTES.min(nats.piece_bytes())];
                has_ballast = match nats.leases.update(BALLAST_KEY, ballast.into(), 0).await {
                    Ok(_) => true,
                    Err(error) => {
                        error.kind()
                            == async_nats::jetstream::kv::UpdateErrorKind::WrongLastRevision
                    }
                };
            }
            if timeout(LOOK_EVERY, nats.room.limit_hit.notified()).await.is_ok() {
                // The other nodes must hear of the limit before the room is freed.
                self.changed.notify_one();
                sleep(HEARTBEAT_EVERY).await;
                let _ = nats
                    .leases
                    .stream
                    .purge()
                    .filter(format!("{}{BALLAST_KEY}", nats.leases.prefix))
                    .await;
                while timeout(LOOK_EVERY, nats.room.limit_hit.notified()).await.is_ok() {}
                has_ballast = false;
                continue;
            }
            if has_ballast {
                nats.room.try_for_more();
            }
            let is_measured = nats.config.max_store_bytes.is_none()
                && nats.leases.stream.cached_info().config.max_bytes <= 0;
            if is_measured && nats.room.is_tight() {
                let (replicas, most) = (
                    nats.checkpoints.cached_info().config.num_replicas,
                    nats.room.measured_bytes().saturating_mul(4),
                );
                if let Some(bytes) =
                    measure(&nats.jetstream, &nats.config.name, replicas, most.min(1 << 60)).await
                {
                    nats.room.raise_measure(bytes);
                }
            }
        }
    }
}
