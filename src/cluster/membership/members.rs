//! The last heartbeat of each node.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::message::{HEARTBEAT_EVERY, Heartbeat, NodeReport};
use crate::cluster::status::{PartitionState, PartitionStatus};
use crate::sketch::StoredFormat;

/// A node that has missed eight heartbeats is taken to be gone.
const NODE_TIMEOUT: Duration = HEARTBEAT_EVERY.saturating_mul(8);

#[derive(Default)]
pub(crate) struct Members {
    /// Each node's last heartbeat, and when it was received.
    heartbeats: BTreeMap<String, (Instant, Heartbeat)>,
    peak_nodes: usize,
}

impl Members {
    /// Also forgets the nodes that have timed out or left.
    pub(super) fn record(&mut self, heartbeat: Heartbeat, now: Instant) {
        self.heartbeats.insert(heartbeat.node.clone(), (now, heartbeat));
        self.heartbeats.retain(|_, (received, last)| {
            now < *received + NODE_TIMEOUT && !(last.leaving && last.partitions.is_empty())
        });
        self.peak_nodes = self.peak_nodes.max(self.nodes().len());
    }

    /// The nodes that may be assigned partitions, sorted by name.
    pub(crate) fn nodes(&self) -> Vec<String> {
        let heartbeats = self.heartbeats.values().map(|(_, last)| last);
        heartbeats
            .filter(|last| !last.leaving && !last.report.as_ref().is_some_and(|it| it.is_barred))
            .map(|last| last.node.clone())
            .collect()
    }

    /// Whether the cluster once had more nodes.
    pub(crate) fn has_shrunk(&self) -> bool {
        self.peak_nodes > self.nodes().len()
    }

    pub(super) fn reports(&self) -> impl Iterator<Item = (&str, &NodeReport)> {
        self.heartbeats
            .iter()
            .filter_map(|(node, (_, last))| Some((&**node, last.report.as_ref()?)))
    }

    /// A node's last report, if that was received after `time`.
    pub(crate) fn report_after(&self, node: &str, time: Instant) -> Option<&NodeReport> {
        let (_, last) = self.heartbeats.get(node).filter(|(received, _)| *received > time)?;
        last.report.as_ref()
    }

    /// Whether every node reads this format. An older node may only be silent, so the nodes that we
    /// hear from must also hold every partition.
    pub(crate) fn can_upgrade(&self, format: StoredFormat, partitions: u32) -> bool {
        self.heartbeats.values().all(|(_, last)| last.newest_format >= format.into())
            && (0..partitions).all(|partition| self.partition_status(partition).owner.is_some())
    }

    /// A partition's status, from the latest heartbeat that lists it.
    pub(crate) fn partition_status(&self, partition: u32) -> PartitionStatus {
        let listed = self.heartbeats.values().filter_map(|(received, last)| {
            Some((received, last.partitions.iter().find(|status| status.partition == partition)?))
        });
        let unowned = || PartitionStatus {
            partition,
            owner: None,
            state: PartitionState::Unowned,
            lag: 0,
            detail: None,
        };
        listed.max_by_key(|&(received, _)| received).map_or_else(unowned, |(_, it)| it.clone())
    }

    /// How full the other nodes' memory would be if one node were lost and its sketches were shared
    /// evenly. Returns `None` for a single node.
    pub(crate) fn fullness_after_loss(&self) -> Option<f64> {
        let reports = || self.reports().map(|(_, report)| report);
        let nodes = reports().filter(|report| !report.is_barred).count();
        let used: f64 = reports().map(|report| report.memory_bytes as f64).sum();
        let min_limit = reports().map(|report| report.takeover_limit_bytes).min()?;
        (nodes > 1).then(|| used / (min_limit as f64 * (nodes - 1) as f64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn heartbeat(node: &str) -> Heartbeat {
        Heartbeat { node: node.into(), ..Heartbeat::default() }
    }

    fn serving(node: &str) -> Heartbeat {
        let mut status = Members::default().partition_status(0);
        status.owner = Some(node.into());
        Heartbeat { partitions: vec![status], ..heartbeat(node) }
    }

    #[test]
    fn a_silent_node_is_forgotten_with_its_partitions() {
        let start = Instant::now();
        let mut members = Members::default();
        members.record(serving("a"), start);
        members.record(heartbeat("b"), start + NODE_TIMEOUT - HEARTBEAT_EVERY);
        assert_eq!(members.nodes(), ["a", "b"]);
        assert!(!members.has_shrunk());
        members.record(heartbeat("b"), start + NODE_TIMEOUT);
        assert_eq!(members.nodes(), ["b"]);
        assert!(members.has_shrunk());
        assert_eq!(members.partition_status(0).owner, None);
    }

    #[test]
    fn a_leaving_node_is_assigned_nothing_but_owns_a_partition_until_it_is_handed_over() {
        let start = Instant::now();
        let mut members = Members::default();
        members.record(Heartbeat { leaving: true, ..serving("b") }, start);
        assert!(members.nodes().is_empty());
        assert_eq!(members.partition_status(0).owner.unwrap(), "b");
        members.record(serving("a"), start + HEARTBEAT_EVERY);
        assert_eq!(members.partition_status(0).owner.unwrap(), "a");
    }

    #[test]
    fn an_upgrade_waits_for_older_nodes_and_for_partitions_without_an_owner() {
        let now = Instant::now();
        let mut members = Members::default();
        members.record(Heartbeat { newest_format: 2, ..serving("new") }, now);
        assert!(members.can_upgrade(StoredFormat::V2, 1));
        assert!(!members.can_upgrade(StoredFormat::V2, 2));
        members.record(Heartbeat { newest_format: 1, ..heartbeat("old") }, now);
        assert!(!members.can_upgrade(StoredFormat::V2, 1));
    }

    #[test]
    fn a_barred_node_is_assigned_nothing_and_cannot_take_over() {
        let mut members = Members::default();
        let now = Instant::now();
        let mut fullness_with = |node, memory_bytes, is_barred| {
            let report = NodeReport {
                memory_bytes,
                takeover_limit_bytes: 100,
                is_barred,
                ..NodeReport::default()
            };
            members.record(Heartbeat { report: Some(report), ..heartbeat(node) }, now);
            members.fullness_after_loss()
        };
        assert_eq!(fullness_with("a", 75, false), None);
        assert_eq!(fullness_with("b", 0, true), None);
        assert_eq!(fullness_with("c", 75, false), Some(1.5));
        assert_eq!(members.nodes(), ["a", "c"]);
    }
}
