//! Finds or creates a cluster's streams and bucket, within what the account allows.

use async_nats::jetstream::account::Limits;
use async_nats::jetstream::context::{CreateStreamError, CreateStreamErrorKind};
use async_nats::jetstream::stream::{self, Stream};
use async_nats::jetstream::{Context, ErrorCode, kv};

use super::connection::NatsConfig;
use super::layout::Layout;
use super::obstacle::{Obstacle, passing};
use super::store_limit::{self, BALLAST_BYTES, PLENTY_BYTES};

const USUAL_REPLICAS: usize = 3;
/// The ballast, and the leases of the most partitions there can be.
const BUCKET_BYTES: u64 = BALLAST_BYTES as u64 + (256 << 10);

pub(super) struct Streams {
    pub(super) leases: kv::Store,
    pub(super) layout: Layout,
    pub(super) logs: Vec<Stream>,
    pub(super) checkpoints: Stream,
    /// What they may hold together, on each replica.
    pub(super) limit_bytes: u64,
}

impl Streams {
    pub(super) async fn open(jetstream: &Context, config: &NatsConfig) -> Result<Self, Obstacle> {
        let name = &config.name;
        let account = jetstream.query_account().await.map_err(|error| {
            passing(format!("{error}; if JetStream is behind a leaf node, give its --nats-domain"))
        })?;
        let limits_at = |replicas| {
            account.tiers.get(&format!("R{replicas}")).map_or(account.limits, |tier| tier.limits)
        };
        let leases = match jetstream.get_key_value(format!("{name}_leases")).await {
            Ok(leases) => leases,
            Err(_) => create_bucket(jetstream, config, limits_at).await?,
        };
        let bucket = leases.stream.cached_info();
        let replicas = config.replicas.unwrap_or(bucket.config.num_replicas);
        if config.replicas.is_none()
            && replicas == 1
            && bucket.cluster.as_ref().is_some_and(|it| it.raft_group.is_some())
        {
            tracing::warn!(
                "the cluster's streams have one replica, on a NATS cluster; raise that with `nats stream edit`"
            );
        }
        let limits = limits_at(replicas);
        let layout = Layout::agree(&leases, config.partitions, limits.max_streams).await?;

        let of_account =
            limits.max_storage.map_or(u64::MAX, |bytes| bytes as u64 / replicas as u64);
        let has_caps = bucket.config.max_bytes > 0;
        let limit_bytes = match config.max_store_bytes {
            Some(given) => given.min(of_account),
            None => store_limit::measure(jetstream, name, replicas, of_account.min(PLENTY_BYTES))
                .await
                .unwrap_or(of_account),
        };
        // Where a stream must have a cap, the logs get a quarter and the checkpoints most of the rest.
        let to_share = limit_bytes
            .min(config.max_store_bytes.unwrap_or(PLENTY_BYTES))
            .saturating_sub(BUCKET_BYTES);
        let most = limits.storage_max_stream_bytes.filter(|&bytes| bytes > 0).unwrap_or(i64::MAX);
        let stream = async |suffix: String, subject: String, share: u64| {
            let wanted = stream::Config {
                name: format!("{name}_{suffix}"),
                subjects: vec![format!("{name}.{subject}")],
                num_replicas: replicas,
                allow_direct: true,
                max_bytes: if limits.max_bytes_required {
                    (share as i64).clamp(1, most)
                } else {
                    0
                },
                // At a limit, refuse the new rather than forget the old.
                discard: stream::DiscardPolicy::New,
                ..Default::default()
            };
            jetstream.get_or_create_stream(wanted).await.map_err(|error| explain(&error))
        };
        let checkpoints =
            stream("checkpoints".into(), "checkpoint.>".into(), to_share / 16 * 11).await?;
        let log_share = match checkpoints.cached_info().config.max_bytes {
            // Another node may have begun, and its reservations would lower our own measure.
            cap @ 1.. if cap < most => cap as u64 / 11 * 4,
            _ => to_share / 4,
        } / u64::from(layout.partitions);
        let logs = (0..layout.partitions).map(|partition| {
            stream(format!("log_{partition}"), format!("log.{partition}"), log_share)
        });
        let logs = futures_util::future::try_join_all(logs).await?;
        // A cap is reserved, so what was measured beside it says nothing.
        let limit_bytes =
            if has_caps { config.max_store_bytes.unwrap_or(of_account) } else { limit_bytes };
        Ok(Self { leases, layout, logs, checkpoints, limit_bytes })
    }
}

/// The server that we are connected to may be a lone leaf of a cluster, so only a refusal shows
/// that three replicas cannot be had.
async fn create_bucket(
    jetstream: &Context,
    config: &NatsConfig,
    limits_at: impl Fn(usize) -> Limits,
) -> Result<kv::Store, Obstacle> {
    let create = async |num_replicas| {
        let max_bytes =
            if limits_at(num_replicas).max_bytes_required { BUCKET_BYTES as i64 } else { 0 };
        let bucket = format!("{}_leases", config.name);
        jetstream
            .create_key_value(kv::Config {
                bucket,
                history: 1,
                num_replicas,
                max_bytes,
                ..Default::default()
            })
            .await
    };
    let cause =
        |error: &dyn std::error::Error| error.source()?.downcast_ref().and_then(refusal_code);
    let mut created = create(config.replicas.unwrap_or(USUAL_REPLICAS)).await;
    let wants_one =
        |code| matches!(code, ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED | ErrorCode::NO_LIMITS);
    if config.replicas.is_none()
        && created.as_ref().is_err_and(|error| cause(error).is_some_and(wants_one))
    {
        created = create(1).await;
    }
    created.map_err(|error| {
        std::error::Error::source(&error)
            .and_then(|it| it.downcast_ref())
            .map_or_else(|| passing(&error), explain)
    })
}

pub(super) fn refusal_code(error: &CreateStreamError) -> Option<ErrorCode> {
    match error.kind() {
        CreateStreamErrorKind::JetStream(refusal) => Some(refusal.error_code()),
        _ => None,
    }
}

fn explain(error: &CreateStreamError) -> Obstacle {
    let remedy = match refusal_code(error) {
        Some(ErrorCode::MAXIMUM_STREAMS_LIMIT) => {
            "topkd needs a stream for each partition and two more; raise the account's max_streams"
        }
        Some(
            ErrorCode::STORAGE_RESOURCES_EXCEEDED
            | ErrorCode::ACCOUNT_RESOURCES_EXCEEDED
            | ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED,
        ) => "give JetStream more room, or lower --nats-max-store",
        Some(ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED | ErrorCode::NO_LIMITS) => {
            "choose other --nats-replicas"
        }
        _ => return passing(error),
    };
    Obstacle::Lasting(format!("{error}; {remedy}"))
}
