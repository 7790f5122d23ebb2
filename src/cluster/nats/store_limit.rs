//! Finds out how much JetStream will hold.
//!
//! NATS tells a client its account's limit, but not the server's. It does reject a stream whose cap
//! it could not honour, so we create and delete empty streams with various caps.

use std::time::Duration;

use async_nats::jetstream::context::CreateStreamError;
use async_nats::jetstream::{Context, ErrorCode, stream};
use tokio::time::sleep;

use super::error::rejection_code;
use crate::cluster::capacity::sizing;

/// How often a probe is tried while other nodes' probes are in its way.
const MAX_ATTEMPTS: usize = 10;

/// Returns about the largest cap up to `max_bytes` that NATS grants, or `None` if it will not say.
pub(crate) async fn probe_store_limit(
    jetstream: &Context,
    cluster_name: &str,
    replicas: usize,
    max_bytes: u64,
) -> Option<u64> {
    let name = format!("{cluster_name}_probe");
    // Do not create a probe unless we may delete it, because it would keep its reservation.
    if jetstream
        .delete_stream(&name)
        .await
        .is_err_and(|error| !error.to_string().contains("not found"))
    {
        return None;
    }
    let probe = |bytes| stream::Config {
        name: name.clone(),
        subjects: vec![format!("{cluster_name}.probe")],
        num_replicas: replicas,
        max_bytes: bytes as i64,
        ..Default::default()
    };
    sizing::largest_grant(max_bytes, |bytes| is_granted(jetstream, probe(bytes))).await
}

async fn is_granted(jetstream: &Context, probe: stream::Config) -> Option<bool> {
    for _ in 0..MAX_ATTEMPTS {
        match jetstream.create_stream(probe.clone()).await {
            Err(error) if is_too_large(&error) => {
                // If another node's probe exists, that may be what takes the space.
                if jetstream.get_stream(&probe.name).await.is_err() {
                    return Some(false);
                }
            }
            Err(error) if rejection_code(&error) == Some(ErrorCode::STREAM_NAME_EXIST) => {}
            created => {
                let _ = jetstream.delete_stream(&probe.name).await;
                return created.is_ok().then_some(true);
            }
        }
        sleep(Duration::from_millis(fastrand::u64(50..200))).await;
    }
    None
}

fn is_too_large(error: &CreateStreamError) -> bool {
    matches!(
        rejection_code(error),
        Some(ErrorCode::STORAGE_RESOURCES_EXCEEDED | ErrorCode::ACCOUNT_RESOURCES_EXCEEDED)
    ) || error.to_string().contains("insufficient storage")
}
