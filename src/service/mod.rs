//! Every operation once, for both protocols: permission, limits and metrics.

mod access;
mod backend;
mod metrics;
mod names;
mod operation;
mod read;
mod scrape;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use self::access::{Access, Grant};
pub(crate) use self::access::{Scope, Secret, Token};
pub(crate) use self::backend::Backend;
pub(crate) use self::metrics::Metrics;
pub(crate) use self::names::{NAME_PATTERN, Templates, is_name_prefix};
pub(crate) use self::operation::Operation;
pub(crate) use self::read::{DEFAULT_K, DEFAULT_PAGE, Page, Selection, threshold};
pub(crate) use self::write::{Acknowledgement, Changed, Target};
pub(crate) use crate::cluster::ClusterStatus;
use crate::error::{Code, Result};
use crate::limits::Budget;

#[derive(Debug, Clone)]
pub(crate) struct Policy {
    pub(crate) tokens: Vec<Token>,
    pub(crate) templates: Templates,
    pub(crate) auto_create: bool,
    pub(crate) max_body_bytes: usize,
    pub(crate) max_import_bytes: usize,
    /// How long a client may take over a request, or stay silent.
    pub(crate) client_timeout: Duration,
}

pub(crate) struct Service {
    pub(crate) policy: Policy,
    pub(crate) budget: Arc<Budget>,
    pub(crate) metrics: Metrics,
    backend: Backend,
    access: Access,
    is_draining: AtomicBool,
}

/// A client whose token has the scope for the operation that it asked for.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) service: Arc<Service>,
    grant: Arc<Grant>,
}

impl Service {
    pub(crate) fn new(
        policy: Policy,
        budget: Arc<Budget>,
        backend: Backend,
    ) -> prometheus::Result<Arc<Self>> {
        let (access, metrics) = (Access::new(&policy.tokens), Metrics::new()?);
        Ok(Arc::new(Self {
            policy,
            budget,
            metrics,
            backend,
            access,
            is_draining: AtomicBool::new(false),
        }))
    }

    /// `authorization` is the header's whole value.
    pub(crate) fn authorize(
        self: &Arc<Self>,
        operation: Operation,
        authorization: Option<&[u8]>,
    ) -> Result<Caller> {
        let grant = self.access.authenticate(authorization)?;
        if grant.scope < operation.scope() {
            let scope = format!("{:?}", operation.scope()).to_lowercase();
            let operation = operation.name();
            return Err(
                Code::Forbidden.because(format!("{operation} needs a token with {scope} scope"))
            );
        }
        Ok(Caller { service: self.clone(), grant })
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
        for registry in self.backend.registries() {
            registry.sweep().await;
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
