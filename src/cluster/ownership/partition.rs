//! One partition's state on this node.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::cluster::lease::Lease;
use crate::cluster::status::{PartitionState, PartitionStatus};
use crate::registry::Registry;

#[derive(Default)]
pub(crate) struct Partition {
    pub(crate) number: u32,
    /// Whether this node should serve the partition.
    pub(crate) is_assigned: watch::Sender<bool>,
    /// Absent unless this node has acquired the lease.
    pub(super) held: Mutex<Option<(Arc<Lease>, Stage)>>,
    /// The messages that are still to be replayed.
    pub(super) lag: AtomicU64,
}

pub(super) enum Stage {
    Loading,
    /// The tracker counts the requests in progress.
    Serving(Arc<Registry>, TaskTracker),
    Halted(String),
}

impl Partition {
    pub(crate) fn new(number: u32) -> Self {
        Self { number, ..Self::default() }
    }

    /// Returns the registry if it is sure to have every acknowledged write. A handover waits until
    /// the token is dropped.
    pub(crate) fn serving(&self) -> Option<(Arc<Registry>, TaskTrackerToken)> {
        match &*self.held.lock() {
            Some((lease, Stage::Serving(registry, requests))) if lease.is_valid() => {
                Some((registry.clone(), requests.token()))
            }
            _ => None,
        }
    }

    pub(crate) fn is_serving(&self) -> bool {
        self.serving().is_some()
    }

    /// Returns `None` unless this node, whose name is `node`, has a valid lease.
    pub(crate) fn status(&self, node: &str) -> Option<PartitionStatus> {
        let held = self.held.lock();
        let (_, stage) = held.as_ref().filter(|(lease, _)| lease.is_valid())?;
        let (state, detail) = match stage {
            Stage::Loading => (PartitionState::Loading, None),
            Stage::Serving(..) => (PartitionState::Serving, None),
            Stage::Halted(cause) => (PartitionState::Halted, Some(cause.clone())),
        };
        let lag = self.lag.load(Relaxed);
        Some(PartitionStatus {
            partition: self.number,
            owner: Some(node.into()),
            state,
            lag,
            detail,
        })
    }

    pub(super) async fn wait_until_assigned(&self, expected: bool) {
        let _ = self.is_assigned.subscribe().wait_for(|&it| it == expected).await;
    }
}
