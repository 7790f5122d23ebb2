//! What this node holds of one partition.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::lease::Lease;
use super::status::{PartitionState, PartitionStatus};
use crate::registry::Registry;

#[derive(Default)]
pub(super) struct Partition {
    pub(super) held: Mutex<Option<(Arc<Lease>, Stage)>>,
    pub(super) lag: AtomicU64,
}

pub(super) enum Stage {
    Loading,
    Serving(Arc<Registry>, TaskTracker),
    Halted(String),
}

impl Partition {
    /// The registry, if it has every acknowledged write as of now. A handover
    /// waits for the token.
    pub(super) fn serving(&self) -> Option<(Arc<Registry>, TaskTrackerToken)> {
        match &*self.held.lock() {
            Some((lease, Stage::Serving(registry, calls))) if lease.is_valid() => {
                Some((registry.clone(), calls.token()))
            }
            _ => None,
        }
    }

    pub(super) fn status(&self, partition: u32, node: &str) -> Option<PartitionStatus> {
        let held = self.held.lock();
        let (state, detail) = match &held.as_ref().filter(|(lease, _)| lease.is_valid())?.1 {
            Stage::Loading => (PartitionState::Loading, None),
            Stage::Serving(..) => (PartitionState::Serving, None),
            Stage::Halted(cause) => (PartitionState::Halted, Some(cause.clone())),
        };
        Some(PartitionStatus {
            partition,
            owner: Some(node.into()),
            state,
            lag: self.lag.load(Relaxed),
            detail,
        })
    }
}
