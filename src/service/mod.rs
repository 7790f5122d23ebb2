//! Every operation once, for both protocols: permission, limits and metrics.

mod access;
mod backend;
mod cluster_metrics;
mod deliver;
mod families;
mod feed;
mod feed_status;
mod history;
mod made;
mod manage;
mod metrics;
mod names;
mod operation;
mod otlp_response;
mod read;
mod rules;
mod scrape;
mod toplists;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::RwLock;

use self::access::Grant;
pub(crate) use self::access::{Scope, Secret, Token};
pub(crate) use self::backend::Backend;
pub(crate) use self::feed::Fed;
use self::feed_status::AllFeedStats;
pub(crate) use self::feed_status::{FeedList, FeedStats};
pub(crate) use self::history::history_question;
pub(crate) use self::manage::Changed;
pub(crate) use self::metrics::Metrics;
pub(crate) use self::names::{NAME_PATTERN, Templates};
pub(crate) use self::operation::Operation;
pub(crate) use self::read::{DEFAULT_K, DEFAULT_PAGE, Page, Selection, threshold};
pub(crate) use self::rules::Rules;
pub(crate) use self::toplists::{Toplist, Toplists};
pub(crate) use self::write::{Acknowledgement, Target};
pub(crate) use crate::cluster::ClusterStatus;
use crate::error::{Code, Result};
use crate::limits::Budget;

/// The settings that stay until a restart.
#[derive(Debug, Clone)]
pub(crate) struct Policy {
    pub(crate) auto_create: bool,
    pub(crate) max_body_bytes: usize,
    pub(crate) max_import_bytes: usize,
    pub(crate) max_restore_bytes: usize,
    /// How long a client may take over a request, or stay silent.
    pub(crate) client_timeout: Duration,
}

pub(crate) struct Service {
    pub(crate) policy: Policy,
    pub(crate) budget: Arc<Budget>,
    pub(crate) metrics: Metrics,
    backend: Backend,
    feed_stats: AllFeedStats,
    rules: RwLock<Arc<Rules>>,
    is_draining: AtomicBool,
}

/// A client whose token has the scope for the operation that it asked for.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) service: Arc<Service>,
    /// As they were when the request came.
    rules: Arc<Rules>,
    grant: Arc<Grant>,
}

impl Service {
    pub(crate) async fn new(
        policy: Policy,
        rules: Rules,
        budget: Arc<Budget>,
        backend: Backend,
    ) -> prometheus::Result<Arc<Self>> {
        let (rules, metrics) = (RwLock::new(Arc::new(rules)), Metrics::new()?);
        let service = Arc::new(Self {
            policy,
            budget,
            metrics,
            backend,
            feed_stats: AllFeedStats::default(),
            rules,
            is_draining: AtomicBool::new(false),
        });
        service.apply_quotas().await;
        Ok(service)
    }

    /// Whether anyone may do anything.
    pub(crate) fn is_open(&self) -> bool {
        self.rules.read().is_open()
    }

    fn rules(&self) -> Arc<Rules> {
        self.rules.read().clone()
    }

    pub(crate) async fn replace_rules(&self, rules: Rules) {
        if let Backend::Cluster(cluster) = &self.backend {
            cluster.set_rules(rules.summary());
        }
        *self.rules.write() = Arc::new(rules);
        self.apply_quotas().await;
    }

    async fn apply_quotas(&self) {
        self.budget.quotas.replace(&self.rules().quotas);
        for registry in self.backend.registries() {
            registry.follow_quotas().await;
        }
    }

    /// `authorization` is the header's whole value.
    pub(crate) fn authorize(
        self: &Arc<Self>,
        operation: Operation,
        authorization: Option<&[u8]>,
    ) -> Result<Caller> {
        let rules = self.rules();
        let grant = rules.access.authenticate(authorization)?;
        if grant.scope < operation.scope() {
            let scope = format!("{:?}", operation.scope()).to_lowercase();
            let operation = operation.name();
            return Err(
                Code::Forbidden.because(format!("{operation} needs a token with {scope} scope"))
            );
        }
        Ok(Caller { service: self.clone(), rules, grant })
    }

    /// Whether to send this server writes, and if not, why.
    pub(crate) fn readiness(&self) -> Result<()> {
        if self.is_draining.load(Relaxed) {
            return Err(Code::Unavailable.because("the server is shutting down"));
        }
        self.backend.health().map_err(|error| Code::Unavailable.because(error.detail))
    }

    /// Does what the passing of time calls for.
    pub(crate) async fn sweep(&self) {
        let is_memory_short = self.budget.take_shortage();
        for registry in self.backend.registries() {
            registry.sweep(is_memory_short).await;
        }
    }

    pub(crate) fn start_draining(&self) {
        self.is_draining.store(true, Relaxed);
    }

    pub(crate) async fn close(&self) -> Result<()> {
        self.backend.close().await
    }
}

impl Caller {
    /// Checks a name, and that the caller may touch it.
    pub(crate) fn permit(&self, name: &str) -> Result<()> {
        names::check_name(name)?;
        if self.grant.covers(name) {
            return Ok(());
        }
        Err(Code::Forbidden.because(format!("the token's prefixes do not cover sketch \"{name}\"")))
    }
}
