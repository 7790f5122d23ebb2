//! This node's view of the cluster.

use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::agreement::{Agreement, RulesSummary};
use super::members::Members;
use super::message::Heartbeat;
use crate::error::{Code, Result};

#[derive(Default)]
pub(crate) struct Membership {
    /// This node's name, which is unique to this process.
    pub(crate) node: String,
    pub(crate) members: Mutex<Members>,
    /// Never lock this while `members` is locked.
    pub(crate) agreement: Mutex<Agreement>,
    /// Notify this to send a heartbeat early.
    pub(crate) changed: Notify,
    pub(crate) leaving: CancellationToken,
}

impl Membership {
    pub(crate) fn new(node: String) -> Self {
        Self { node, ..Self::default() }
    }

    /// Records a heartbeat, which may be this node's own.
    pub(crate) fn record(&self, heartbeat: Heartbeat) {
        let has_tokens = heartbeat.report.as_ref().is_some_and(|it| it.rules.tokens.is_some());
        // This comes first, so that a node without tokens is barred before it can route by this heartbeat.
        if has_tokens && heartbeat.node != self.node {
            self.agreement.lock().tokens_seen_at = Some(Instant::now());
        }
        self.members.lock().record(heartbeat, Instant::now());
    }

    pub(crate) fn set_rules(&self, rules: RulesSummary) {
        self.agreement.lock().rules = rules;
        self.changed.notify_one();
    }

    /// Fails if this node has no tokens and its cluster has.
    pub(crate) fn check_not_barred(&self) -> Result<()> {
        if !self.agreement.lock().is_barred(Instant::now()) {
            return Ok(());
        }
        Err(Code::Unavailable
            .because("this node has no tokens and its cluster has; give it the same configuration"))
    }

    /// Compares the other nodes' settings with ours, and logs each new difference.
    pub(crate) fn compare_rules(&self, is_serving: bool) {
        let mut agreement = self.agreement.lock();
        let members = self.members.lock();
        let others = members.reports().filter(|&(node, _)| node != self.node);
        let new = agreement.compare(others.map(|(node, report)| (node, report.rules)), is_serving);
        for mismatch in new {
            tracing::warn!("{mismatch} Give every node the same configuration");
        }
    }
}
