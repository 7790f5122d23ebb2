//! One node of a cluster: what it knows, and what it reports.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::agreement::Agreement;
use super::calls::Calls;
use super::connection::Link;
use super::members::Members;
use super::nats::Nats;
use super::partition::Partition;
use super::room::StoreUse;
use super::status::{ClusterStatus, PartitionState};
use crate::error::{Code, Result};
use crate::limits::{Budget, Pool};
use crate::registry::{Environment, Registry};

pub(crate) struct Cluster {
    pub(super) nats: Arc<Nats>,
    /// Unique to this process.
    pub(super) node: String,
    pub(super) budget: Arc<Budget>,
    pub(super) environment: Environment,
    pub(super) members: Members,
    pub(super) agreement: Mutex<Agreement>,
    pub(super) calls: Calls,
    /// Turns at loading a partition, which bound the bytes in flight and the memory of replays.
    pub(super) loading: Semaphore,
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
            warnings: self.agreement.lock().mismatches.clone(),
        }
    }

    pub(crate) fn link(&self) -> &Link {
        &self.nats.link
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.nats.is_connected()
    }

    pub(crate) fn store_use(&self) -> StoreUse {
        self.nats.room.store_use()
    }

    /// The most that its sketches may take while it loads a lost node's partitions.
    pub(super) fn adoption_limit(&self) -> usize {
        self.budget.limit(Pool::Contents) / 8 * 7
    }

    /// How full the others would be if one node were lost, given even shares. `None` for a lone node.
    pub(crate) fn fullness_after_loss(&self) -> Option<f64> {
        let (mut nodes, mut held, mut least_limit) = (0, 0.0, f64::MAX);
        self.members.each_report(|_, _, report| {
            nodes += u32::from(!report.is_barred);
            held += report.memory_bytes as f64;
            least_limit = least_limit.min(report.adoption_limit_bytes as f64);
        });
        (nodes > 1).then(|| held / (least_limit * f64::from(nodes - 1)))
    }

    /// One partition's trouble must not take every node out of the load balancer.
    pub(crate) fn health(&self) -> Result<()> {
        self.check_not_barred()?;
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
            (false, _) => Err(Code::Unavailable.because(format!(
                "the partitions are still being loaded: {}",
                self.nats.diagnosis()
            ))),
            (true, false) => Err(Code::Unavailable
                .because(format!("no partition is served: {}", self.nats.diagnosis()))),
        }
    }
}
