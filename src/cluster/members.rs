//! Which nodes there are, what each serves, and what each should.
//!
//! All of this comes from heartbeats, and may be stale. It steers requests and balances load;
//! safety rests on the leases and the logs alone.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::agreement::RulesSummary;
use super::room::Claim;
use super::status::{PartitionState, PartitionStatus};
use crate::sketch::StoredFormat;

pub(super) const HEARTBEAT_EVERY: Duration = Duration::from_millis(250);
const SILENT_IS_GONE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Heartbeat {
    pub(super) node: String,
    /// It wants no partitions.
    pub(super) leaving: bool,
    /// Those whose lease it holds.
    pub(super) partitions: Vec<PartitionStatus>,
    /// The newest format that the node reads. It may be one that we do not know.
    #[serde(default = "first_format")]
    pub(super) newest_format: u32,
    /// The format that it knows the cluster to have.
    #[serde(default = "first_format")]
    pub(super) cluster_format: u32,
    /// Absent from the first release.
    #[serde(default)]
    pub(super) report: Option<Report>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Report {
    /// What the partitions that it serves take of the store.
    pub(super) claims: Vec<(u32, Claim)>,
    /// The store's limit, if the node has just hit it.
    pub(super) store_limit: Option<u64>,
    /// The calls that it has been working on for a while. Absent if they are too many to list.
    pub(super) slow_calls: Option<Vec<u64>>,
    pub(super) memory_bytes: u64,
    /// Up to this much, it takes a lost node's partitions.
    pub(super) adoption_limit_bytes: u64,
    pub(super) rules: RulesSummary,
    /// It has no tokens where others have, and takes no partitions.
    pub(super) is_barred: bool,
}

/// The first release's heartbeats name no format.
fn first_format() -> u32 {
    StoredFormat::V1.into()
}

#[derive(Default)]
pub(super) struct Members {
    heard: Mutex<BTreeMap<String, (Instant, Heartbeat)>>,
    most_nodes: AtomicUsize,
}

impl Members {
    pub(super) fn hear(&self, heartbeat: Heartbeat) {
        let mut members = self.heard.lock();
        members.insert(heartbeat.node.clone(), (Instant::now(), heartbeat));
        members.retain(|_, (heard, last)| {
            heard.elapsed() < SILENT_IS_GONE && !(last.leaving && last.partitions.is_empty())
        });
        drop(members);
        self.most_nodes.fetch_max(self.nodes().len(), Relaxed);
    }

    /// The nodes that take partitions, in order.
    pub(super) fn nodes(&self) -> Vec<String> {
        self.heard
            .lock()
            .iter()
            .filter(|(_, (_, last))| {
                !last.leaving && !last.report.as_ref().is_some_and(|it| it.is_barred)
            })
            .map(|(node, _)| node.clone())
            .collect()
    }

    /// Whether there have been more nodes than there are now.
    pub(super) fn has_shrunk(&self) -> bool {
        self.most_nodes.load(Relaxed) > self.nodes().len()
    }

    /// Looks at each node's last report, with the time when it came.
    pub(super) fn each_report(&self, mut look: impl FnMut(&str, Instant, &Report)) {
        for (node, (heard, last)) in self.heard.lock().iter() {
            last.report.iter().for_each(|report| look(node, *heard, report));
        }
    }

    /// Whether every node heard from, leaving or not, reads this format.
    pub(super) fn all_read(&self, format: StoredFormat) -> bool {
        self.heard.lock().values().all(|(_, last)| last.newest_format >= format.into())
    }

    /// As the latest heartbeat that names the partition has it.
    pub(super) fn status(&self, partition: u32) -> PartitionStatus {
        let members = self.heard.lock();
        let claims = members.values().filter_map(|(heard, last)| {
            Some((heard, last.partitions.iter().find(|status| status.partition == partition)?))
        });
        let unowned = || PartitionStatus {
            partition,
            owner: None,
            state: PartitionState::Unowned,
            lag: 0,
            detail: None,
        };
        claims.max_by_key(|&(heard, _)| heard).map_or_else(unowned, |(_, status)| status.clone())
    }
}

/// Each partition's node, by rendezvous hashing within even quotas, so that
/// shares differ by at most one and a change of nodes moves few partitions.
pub(super) fn assign(partitions: u32, nodes: &[String]) -> Vec<Option<&String>> {
    let mut assigned = vec![None; partitions as usize];
    let Some(quota) = assigned.len().checked_div(nodes.len()) else { return assigned };
    let mut spare = assigned.len() % nodes.len();
    let mut pairs: Vec<_> = (0..assigned.len())
        .flat_map(|partition| (0..nodes.len()).map(move |node| (partition, node)))
        .collect();
    pairs.sort_by_cached_key(|&(partition, node)| {
        xxh3_64_with_seed(nodes[node].as_bytes(), partition as u64)
    });
    let mut shares = vec![0; nodes.len()];
    for (partition, node) in pairs {
        if assigned[partition].is_none()
            && (shares[node] < quota || (shares[node] == quota && spare > 0))
        {
            spare -= usize::from(shares[node] == quota);
            shares[node] += 1;
            assigned[partition] = Some(&nodes[node]);
        }
    }
    assigned
}

#[cfg(test)]
mod tests {
    use super::assign;

    #[test]
    fn every_partition_has_a_node_and_shares_are_even() {
        for count in 1..20 {
            let nodes: Vec<_> = (0..count).map(|number| format!("node-{number}")).collect();
            let assigned = assign(16, &nodes);
            assert!(assigned.iter().all(Option::is_some));
            for node in &nodes {
                let share = assigned.iter().filter(|&&owner| owner == Some(node)).count();
                assert!(
                    (16 / count..=16usize.div_ceil(count)).contains(&share),
                    "{share} of {count}"
                );
            }
        }
    }
}
