//! Whether the nodes have the same tokens, templates, quotas and feeds. Each applies its own to the
//! requests that it takes, so a node that differs is a way around the others'.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::node::Cluster;
use crate::error::{Code, Result};

/// A node that was serving before one with tokens came goes on this long after that has gone.
const BARRED_FOR: Duration = Duration::from_secs(30);

/// Short hashes, which tell settings apart and give none of them away.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RulesSummary {
    /// Absent if there are none.
    pub(crate) tokens: Option<u32>,
    pub(crate) templates: u32,
    pub(crate) quotas: u32,
    pub(crate) feeds: u32,
}

#[derive(Default)]
pub(super) struct Agreement {
    pub(super) own: RulesSummary,
    pub(super) heard_tokens: Option<Instant>,
    has_served_openly: bool,
    pub(super) mismatches: Vec<String>,
}

impl Cluster {
    pub(crate) fn set_rules(&self, rules: RulesSummary) {
        self.agreement.lock().own = rules;
        self.changed.notify_one();
    }

    /// Refuses if this node has no tokens and the cluster has.
    pub(super) fn check_not_barred(&self) -> Result<()> {
        let Agreement { own, heard_tokens, has_served_openly, .. } = *self.agreement.lock();
        if own.tokens.is_some()
            || heard_tokens.is_none_or(|when| has_served_openly && when.elapsed() > BARRED_FOR)
        {
            return Ok(());
        }
        Err(Code::Unavailable
            .because("this node has no tokens and its cluster has; give it the same configuration"))
    }

    /// Compares the others' settings with ours, and logs what is newly different.
    pub(super) fn compare_rules(&self) {
        let is_serving = self.partitions.iter().any(|partition| partition.serving().is_some());
        let mut agreement = self.agreement.lock();
        let (own, mut mismatches) = (agreement.own, Vec::new());
        self.members.each_report(|node, _, report| {
            let theirs = report.rules;
            if node == self.node {
                return;
            }
            let kinds = [
                ("tokens", own.tokens != theirs.tokens),
                ("templates", own.templates != theirs.templates),
                ("quotas", own.quotas != theirs.quotas),
                ("feeds", own.feeds != theirs.feeds),
            ];
            let kinds: Vec<_> =
                kinds.iter().filter(|(_, differs)| *differs).map(|(kind, _)| *kind).collect();
            if !kinds.is_empty() {
                mismatches.push(format!(
                    "Node {node:?} has other {} than this one.",
                    kinds.join(" and ")
                ));
            }
        });
        agreement.has_served_openly |= is_serving && agreement.heard_tokens.is_none();
        for mismatch in mismatches.iter().filter(|it| !agreement.mismatches.contains(it)) {
            tracing::warn!("{mismatch} Give every node the same configuration");
        }
        agreement.mismatches = mismatches;
    }
}
