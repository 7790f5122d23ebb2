//! A node's hold on NATS: the connection, and the streams and bucket that its cluster keeps there.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Client;
use async_nats::jetstream::stream::{LastRawMessageErrorKind, Stream};
use async_nats::jetstream::{self, ErrorCode, kv};
use bytes::Bytes;
use tokio::sync::Semaphore;

use super::connection::{self, Link, NatsConfig, REQUEST_TIMEOUT, Trouble};
use super::layout::Layout;
use super::obstacle::Obstacle;
use super::room::Room;
use super::streams::Streams;
use crate::error::{Code, Error, Result};

/// How long NATS may take to come up, as when everything starts at once.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const CHECKPOINTS_AT_ONCE: usize = 2;
/// A message costs NATS as much as several batches do. While partitions wait for a turn, more
/// commands join their groups.
const PUBLISHES_AT_ONCE: usize = 2;

pub(super) struct Nats {
    pub(super) client: Client,
    pub(super) link: Arc<Link>,
    pub(super) jetstream: jetstream::Context,
    pub(super) leases: kv::Store,
    pub(super) logs: Vec<Stream>,
    pub(super) checkpoints: Stream,
    pub(super) layout: Layout,
    pub(super) room: Room,
    pub(super) publishing: Semaphore,
    pub(super) checkpointing: Semaphore,
    pub(super) config: NatsConfig,
}

pub(super) fn unavailable(cause: impl Display) -> Error {
    Code::Unavailable.because(format!("NATS did not answer as it should: {cause}"))
}

/// Whether NATS refused for want of room: on the server, in the account or in the stream.
pub(super) fn is_full(error: &(dyn std::error::Error + 'static)) -> bool {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.filter_map(|cause| cause.downcast_ref::<jetstream::Error>()).any(|refusal| match refusal
        .error_code()
    {
        ErrorCode::ACCOUNT_RESOURCES_EXCEEDED
        | ErrorCode::INSUFFICIENT_RESOURCES
        | ErrorCode::STORAGE_RESOURCES_EXCEEDED => true,
        ErrorCode::STREAM_STORE_FAILED => refusal.to_string().contains("maximum"),
        _ => false,
    })
}

impl Nats {
    pub(super) async fn connect(config: &NatsConfig, node: &str) -> Result<Self, String> {
        let (started, link) = (Instant::now(), Arc::<Link>::default());
        loop {
            let obstacle = match Self::set_up(config, node, &link).await {
                Ok(nats) => return Ok(nats),
                Err(obstacle) => link.denial().map_or(obstacle, Obstacle::Lasting),
            };
            match obstacle {
                Obstacle::Passing(cause) if started.elapsed() < START_TIMEOUT => {
                    tracing::warn!(cause, "waiting for NATS with JetStream");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
                Obstacle::Passing(cause) | Obstacle::Lasting(cause) => {
                    return Err(format!("cannot use --nats: {cause}"));
                }
            }
        }
    }

    async fn set_up(config: &NatsConfig, node: &str, link: &Arc<Link>) -> Result<Self, Obstacle> {
        let client = connection::connect(config, node, link).await?;
        let mut jetstream = match &config.domain {
            Some(domain) => jetstream::with_domain(client.clone(), domain),
            None => jetstream::new(client.clone()),
        };
        jetstream.set_timeout(REQUEST_TIMEOUT);
        let Streams { leases, layout, logs, checkpoints, limit_bytes } =
            Streams::open(&jetstream, config).await?;
        Ok(Self {
            room: Room::new(limit_bytes, &logs, &checkpoints),
            publishing: Semaphore::new(PUBLISHES_AT_ONCE),
            checkpointing: Semaphore::new(CHECKPOINTS_AT_ONCE),
            link: link.clone(),
            config: config.clone(),
            client,
            jetstream,
            leases,
            logs,
            checkpoints,
            layout,
        })
    }

    pub(super) fn subject(&self, rest: impl Display) -> String {
        format!("{}.{rest}", self.config.name)
    }

    /// The most payload to put in one message, with room for its headers.
    pub(super) fn piece_bytes(&self) -> usize {
        (self.client.max_payload() / 2).clamp(256, 512 << 10)
    }

    pub(super) fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }

    /// The likeliest reason why nothing is served.
    pub(super) fn diagnosis(&self) -> String {
        match self.link.denial() {
            Some(denial) => denial,
            None if !self.is_connected() => "this node is not connected to NATS".into(),
            None if self.room.has_hit_limit() => {
                "JetStream is full, so leases may not be renewed".into()
            }
            None => "partitions are changing hands, or NATS has no quorum".into(),
        }
    }

    /// NATS has refused something that should have fitted. `unclaimed_bytes` were being uploaded.
    pub(super) fn note_full(&self, unclaimed_bytes: u64) {
        self.link.report(
            Trouble::StoreFull,
            "JetStream is full sooner than its limits said; keeping to what it holds now",
        );
        self.room.hit_limit(unclaimed_bytes);
    }
}

/// The first message on `subject` from `sequence` on, with its sequence.
pub(super) async fn fetch(
    stream: &Stream,
    subject: &str,
    sequence: u64,
) -> Result<Option<(u64, Bytes)>> {
    // Any replica can give a message, but only the leader can say that there is none.
    let direct = stream.direct_get_builder().sequence(sequence).next_by_subject(subject);
    if let Ok(message) = direct.send().await {
        return Ok(Some((message.sequence, message.payload)));
    }
    match stream.raw_message_builder().sequence(sequence).next_by_subject(subject).send().await {
        Ok(message) => Ok(Some((message.sequence, message.payload))),
        Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
        Err(error) => Err(unavailable(error)),
    }
}
