//! A client whose token has been checked.

use std::sync::Arc;

use super::access::{Operation, Permissions};
use super::rules::Rules;
use super::state::Service;
use crate::error::{Code, Result};
use crate::feeds::Feed;
use crate::ingest::{self, NameTemplate, quote};
use crate::registry::{Request, Written};
use crate::sketch::Spec;

/// A client whose token has the scope for the operation that it asked for.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(crate) service: Arc<Service>,
    /// The rules from when the request arrived, so that a reload cannot change them halfway.
    pub(super) rules: Arc<Rules>,
    pub(super) permissions: Arc<Permissions>,
}

pub(super) fn check_scope(permissions: &Permissions, operation: Operation) -> Result<()> {
    if permissions.scope >= operation.scope() {
        return Ok(());
    }
    let scope = format!("{:?}", operation.scope()).to_lowercase();
    Err(Code::Forbidden.because(format!("{} needs a token with {scope} scope", operation.name())))
}

impl Caller {
    /// Whether the token covers every sketch that the feed can fill.
    pub(super) fn covers_feed(&self, feed: &Feed) -> bool {
        feed.count_rules().iter().all(|count| self.permissions.covers(count.sketch.prefix()))
    }

    /// `authorization` is the whole value of the header of that name.
    pub(crate) fn authorize(
        service: &Arc<Service>,
        operation: Operation,
        authorization: Option<&[u8]>,
    ) -> Result<Self> {
        let rules = service.rules();
        let permissions = rules.authenticator.authenticate(authorization)?;
        check_scope(&permissions, operation)?;
        Ok(Self { service: service.clone(), rules, permissions })
    }

    /// Checks that `name` is a valid name, and that the caller's token covers it.
    pub(crate) fn check_access(&self, name: &str) -> Result<()> {
        ingest::check_name(name).map_err(|error| Code::InvalidName.because(error.detail))?;
        if self.permissions.covers(name) {
            return Ok(());
        }
        Err(Code::Forbidden.because(format!("the token's prefixes do not cover sketch \"{name}\"")))
    }

    /// Rejects a `feature` that came with tiers, while a node that does not know it may be running.
    pub(super) fn check_upgraded(&self, feature: &str) -> Result<()> {
        if self.service.backend.format().has_tiers() {
            return Ok(());
        }
        Err(Code::Unavailable.because(format!(
            "{feature} needs every node of the cluster to run this release; finish the upgrade"
        )))
    }

    /// Whether the token covers any name that the template can produce.
    pub(super) fn reaches(&self, name: &NameTemplate) -> bool {
        let covered = self.permissions.narrow(&[name.prefix().into()]);
        covered.iter().any(|prefix| name.can_start_with(prefix))
    }

    /// The spec of a sketch that a first write creates. It is `None` without `--auto-create`.
    pub(super) fn auto_spec(&self, name: &str) -> Option<Arc<Spec>> {
        self.service.policy.auto_create.then(|| self.rules.templates.spec_for(name).clone())
    }

    /// Writes a decoded batch to a sketch whose access has been checked.
    pub(super) async fn write_batch(&self, name: &str, request: Request) -> Result<Written> {
        let written = self.service.backend.write(name, request).await?;
        if written.outcome.late > 0 && !written.outcome.duplicate {
            self.service.metrics.count_late_events(name, written.outcome.late);
        }
        Ok(written)
    }

    pub(crate) fn feed(&self, name: &str) -> Result<&Feed> {
        self.rules.feeds.0.get(name).ok_or_else(|| {
            Code::FeedNotFound.because(format!(
                "there is no feed {}; add it to the configuration, as [[feeds]]",
                quote(name)
            ))
        })
    }
}
