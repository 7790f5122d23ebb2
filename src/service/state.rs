//! What all requests share, and its life from start to stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::Mutex;

use super::backend::Backend;
use super::metrics::Metrics;
use super::rules::Rules;
use super::waiters::Waiters;
use crate::error::{Code, Result};
use crate::feeds::StatsByFeed;
use crate::limits::Budget;
use crate::registry::{self, Environment, Rosters};

/// The settings that only a restart changes.
#[derive(Debug, Clone)]
pub(crate) struct Policy {
    pub(crate) auto_create: bool,
    pub(crate) max_body_bytes: usize,
    pub(crate) max_import_bytes: usize,
    pub(crate) max_restore_bytes: usize,
    /// How long a client may take to send a request, or stay silent.
    pub(crate) client_timeout: Duration,
}

pub(crate) struct Service {
    pub(crate) policy: Policy,
    pub(crate) budget: Arc<Budget>,
    pub(crate) metrics: Metrics,
    pub(crate) waiters: Waiters,
    pub(super) backend: Backend,
    pub(crate) environment: Environment,
    pub(super) feed_stats: StatsByFeed,
    /// Used while a cluster has a node that knows no placements. That node reports no changes, so
    /// these rosters are loaded again whenever they would make a name overflow.
    pub(super) interim_rosters: Rosters,
    /// Held while a roster is loaded, so that requests that arrive together list the sketches once.
    pub(super) roster_loading: Mutex<()>,
    /// Held while changes are reported, so that they reach the rosters in order.
    pub(super) change_reporting: Mutex<()>,
    rules: RwLock<Arc<Rules>>,
    is_draining: AtomicBool,
}

impl Service {
    pub(crate) async fn new(
        policy: Policy,
        max_waiting: usize,
        rules: Rules,
        environment: Environment,
        backend: Backend,
    ) -> prometheus::Result<Arc<Self>> {
        let service = Arc::new(Self {
            waiters: Waiters::new(max_waiting),
            policy,
            budget: environment.budget.clone(),
            metrics: Metrics::new()?,
            backend,
            environment,
            feed_stats: StatsByFeed::default(),
            interim_rosters: Rosters::new(Duration::ZERO),
            roster_loading: Mutex::default(),
            change_reporting: Mutex::default(),
            rules: RwLock::new(Arc::new(rules)),
            is_draining: AtomicBool::new(false),
        });
        service.apply_quotas().await;
        Ok(service)
    }

    /// True if no token is configured, so that anyone may do anything.
    pub(crate) fn is_open(&self) -> bool {
        self.rules.read().is_open()
    }

    /// The time by which windows are kept, in Unix milliseconds.
    pub(crate) fn now_ms(&self) -> i64 {
        (self.environment.clock)()
    }

    pub(super) fn rules(&self) -> Arc<Rules> {
        self.rules.read().clone()
    }

    pub(crate) async fn replace_rules(&self, rules: Rules) {
        if let Backend::Cluster(cluster) = &self.backend {
            cluster.set_rules(rules.summary());
        }
        *self.rules.write() = Arc::new(rules);
        self.interim_rosters.unload();
        self.backend.registries().iter().for_each(|registry| registry.unload_rosters());
        self.apply_quotas().await;
    }

    async fn apply_quotas(&self) {
        self.budget.quotas.replace(&self.rules().quotas);
        for registry in self.backend.registries() {
            registry.follow_quotas().await;
        }
    }

    /// Succeeds if this server can take writes. The error says why it cannot.
    pub(crate) fn readiness(&self) -> Result<()> {
        if self.is_draining.load(Relaxed) {
            return Err(Code::Unavailable.because("the server is shutting down"));
        }
        self.backend.health().map_err(|error| Code::Unavailable.because(error.detail))
    }

    /// Expires old panes, keys and sketches, and empties the caches if memory ran short.
    pub(crate) async fn sweep(&self) {
        let is_memory_short = self.budget.take_shortage();
        for registry in self.backend.registries() {
            registry.sweep(is_memory_short).await;
        }
        self.interim_rosters.forget_idle();
    }

    /// Forgets the oldest retry records, wherever they have outgrown their share of memory.
    pub(crate) async fn trim_retries(&self) {
        registry::trim_retries(&self.environment, &self.backend.registries()).await;
    }

    pub(crate) fn start_draining(&self) {
        self.is_draining.store(true, Relaxed);
    }

    /// Whether a write waits until it is saved.
    pub(crate) fn has_log(&self) -> bool {
        self.backend.has_log()
    }

    pub(crate) async fn close(&self) -> Result<()> {
        self.backend.close().await
    }
}
