//! A node's connection, with its cluster's streams and bucket.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Client;
use async_nats::jetstream::stream::Stream;
use async_nats::jetstream::{self, kv};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::connection::{self, ConnectionMonitor, NatsConfig, NatsErrorCause, REQUEST_TIMEOUT};
use super::error::JoinError;
use super::layout::ClusterLayout;
use super::streams::Streams;
use crate::cluster::capacity::StoreLedger;

/// How long NATS may take to come up, as when everything starts at once.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const CONCURRENT_CHECKPOINTS: usize = 2;
/// A message costs NATS as much as several batches do. While a partition waits for a permit, more
/// commands join its group, so fewer messages are sent.
const CONCURRENT_PUBLISHES: usize = 2;

pub(crate) struct Nats {
    pub(crate) config: NatsConfig,
    pub(crate) client: Client,
    pub(crate) monitor: Arc<ConnectionMonitor>,
    pub(crate) jetstream: jetstream::Context,
    pub(crate) leases: kv::Store,
    pub(crate) logs: Vec<Stream>,
    pub(crate) checkpoints: Stream,
    pub(crate) layout: ClusterLayout,
    pub(crate) ledger: Mutex<StoreLedger>,
    /// Notified when this node or another finds the store full.
    pub(crate) store_full: Notify,
    pub(crate) publish_permits: Semaphore,
    pub(crate) checkpoint_permits: Semaphore,
}

impl Nats {
    pub(crate) async fn connect(config: &NatsConfig, node: &str) -> Result<Self, String> {
        let started = Instant::now();
        let monitor = Arc::<ConnectionMonitor>::default();
        loop {
            let error = match Self::try_connect(config, node, &monitor).await {
                Ok(nats) => return Ok(nats),
                Err(error) => monitor.recent_denial().map_or(error, JoinError::Permanent),
            };
            match error {
                JoinError::Transient(cause) if started.elapsed() < START_TIMEOUT => {
                    tracing::warn!(cause, "waiting for NATS with JetStream");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
                JoinError::Transient(cause) | JoinError::Permanent(cause) => {
                    return Err(format!("cannot use --nats: {cause}"));
                }
            }
        }
    }

    async fn try_connect(
        config: &NatsConfig,
        node: &str,
        monitor: &Arc<ConnectionMonitor>,
    ) -> Result<Self, JoinError> {
        let client = connection::connect(config, node, monitor).await?;
        let mut jetstream = match &config.domain {
            Some(domain) => jetstream::with_domain(client.clone(), domain),
            None => jetstream::new(client.clone()),
        };
        jetstream.set_timeout(REQUEST_TIMEOUT);
        let Streams { leases, layout, logs, checkpoints, ledger } =
            Streams::open(&jetstream, config).await?;
        Ok(Self {
            config: config.clone(),
            client,
            monitor: monitor.clone(),
            jetstream,
            leases,
            logs,
            checkpoints,
            layout,
            ledger: Mutex::new(ledger),
            store_full: Notify::new(),
            publish_permits: Semaphore::new(CONCURRENT_PUBLISHES),
            checkpoint_permits: Semaphore::new(CONCURRENT_CHECKPOINTS),
        })
    }

    pub(crate) fn subject(&self, suffix: impl Display) -> String {
        format!("{}.{suffix}", self.config.name)
    }

    /// The largest payload to put in one message. It leaves space for the headers.
    pub(crate) fn piece_bytes(&self) -> usize {
        (self.client.max_payload() / 2).clamp(256, 512 << 10)
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.client.connection_state() == async_nats::connection::State::Connected
    }

    /// The likeliest reason why a partition is not served.
    pub(crate) fn diagnosis(&self) -> String {
        match self.monitor.recent_denial() {
            Some(denial) => denial,
            None if !self.is_connected() => "this node is not connected to NATS".into(),
            None if self.ledger.lock().recently_hit_limit(Instant::now()).is_some() => {
                "JetStream is full, so leases may not be renewed".into()
            }
            None => "partitions are changing hands, or NATS has no quorum".into(),
        }
    }

    /// Call this when NATS rejects a write that should have fitted. `unclaimed_bytes` is what has
    /// been stored of an unfinished checkpoint.
    pub(crate) fn note_store_full(&self, unclaimed_bytes: u64) {
        self.monitor.report(
            NatsErrorCause::StoreFull,
            "JetStream is full sooner than its limits said; keeping to what it holds now",
        );
        self.ledger.lock().note_store_full(unclaimed_bytes, Instant::now());
        self.store_full.notify_one();
    }
}
