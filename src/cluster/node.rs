//! One node of a cluster: what it knows, and what it reports.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::members::Members;
use super::nats::Nats;
use super::partition::Partition;
use super::status::{ClusterStatus, PartitionState};
use crate::error::{Code, Result};
use crate::limits::Budget;
use crate::registry::{Environment, Registry};

pub(crate) struct Cluster {
    pub(super) nats: Arc<Nats>,
    /// Unique to this process.
    pub(super) node: String,
    pub(super) budget: Arc<Budget>,
    pub(super) environment: Environment,
    pub(super) members: Members,
    pub(super) partitions: Vec<Partition>,
    /// For each partition, whether this node should hold it.
    pub(super) share: watch::Sender<Vec<bool>>,
    /// Calls for an early heartbeat.
    pub(super) changed: Notify,
    /// Whether every partition has at some time been accounted for.
    pub(super) has_formed: AtomicBool,
    pub(super) leaving: CancellationToken,
    /// What a node finishes before it leaves.
    pub(super) tasks: TaskTracker,
}

impl Cluster {
    pub(crate) fn registries(&self) -> Vec<Arc<Registry>> {
        self.partitions.iter().filter_map(|partition| Some(partition.serving()?.0)).collect()
    }

    pub(crate) fn status(&self) -> ClusterStatus {
        let partitions =
            (0..self.partitions.len() as u32).map(|partition| self.members.status(partition));
        ClusterStatus {
            clustered: true,
            node: Some(self.node.clone()),
            nodes: self.members.nodes(),
            format: Some(self.nats.layout.format().into()),
            partitions: partitions.collect(),
        }
    }

    /// One partition's trouble must not take every node out of the load balancer.
    pub(crate) fn health(&self) -> Result<()> {
        let states: Vec<_> =
            self.status().partitions.iter().map(|partition| partition.state).collect();
        if states
            .iter()
            .all(|state| matches!(state, PartitionState::Serving | PartitionState::Halted))
        {
            self.has_formed.store(true, Relaxed);
        }
        match (self.has_formed.load(Relaxed), states.contains(&PartitionState::Serving)) {
            (true, true) => Ok(()),
            (false, _) => Err(Code::Unavailable.because("the partitions are still being loaded")),
            (true, false) => Err(Code::Unavailable
                .because("no partition is served; check that NATS is up and has a quorum")),
        }
    }
}
