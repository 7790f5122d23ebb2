//! Acquires a partition's lease, loads the partition, serves it, and hands it over.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::partition::{Partition, Stage};
use crate::cluster::lease::Lease;
use crate::cluster::log::{self, Appender};
use crate::cluster::membership::Membership;
use crate::cluster::nats::Nats;
use crate::error::Code;
use crate::limits::{Budget, Pool};
use crate::registry::{Environment, Registry};

/// How long a handover waits for the requests in progress.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(2);
const RELOAD_BACKOFF: Duration = Duration::from_millis(250);
/// A halted partition is loaded again after this long, in case an operator has repaired it.
const HALTED_BACKOFF: Duration = Duration::from_secs(5);
/// Each load has up to 4 MiB in flight, and NATS disconnects a client that has 64 MiB waiting.
const MAX_CONCURRENT_LOADS: usize = 4;
/// A node runs one load at a time for each this much of `--max-memory`.
const MEMORY_PER_LOAD: usize = 48 << 20;

/// The most memory that all sketches may take while a lost node's partition is loaded. An eighth
/// stays free, so that this node's own sketches can still grow.
pub(crate) fn takeover_limit(budget: &Budget) -> usize {
    budget.limit(Pool::Stored) / 8 * 7
}

pub(crate) struct Owner {
    nats: Arc<Nats>,
    membership: Arc<Membership>,
    environment: Environment,
    load_permits: Semaphore,
}

impl Owner {
    pub(crate) fn new(
        nats: Arc<Nats>,
        membership: Arc<Membership>,
        environment: Environment,
    ) -> Self {
        let loads =
            (environment.budget.max_memory() / MEMORY_PER_LOAD).clamp(1, MAX_CONCURRENT_LOADS);
        Self { nats, membership, environment, load_permits: Semaphore::new(loads) }
    }

    /// Holds the partition whenever it is assigned to this node. Returns when the node leaves.
    pub(crate) async fn run(self: Arc<Self>, partition: Arc<Partition>) {
        let Membership { node, leaving, .. } = &*self.membership;
        while leaving.run_until_cancelled(partition.wait_until_assigned(true)).await.is_some() {
            let lease = tokio::select! {
                lease = Lease::acquire(&self.nats, partition.number, node) => lease,
                () = partition.wait_until_assigned(false) => continue,
            };
            // A replay blocks its task, so the renewals need a task of their own.
            let mut renewals =
                AbortOnDropHandle::new(tokio::spawn(lease.clone().renew_until_lost()));
            let is_lost = tokio::select! {
                _ = &mut renewals => true,
                () = self.drain_once_unassigned(&partition) => false,
                () = self.serve(&partition, &lease) => false,
            };
            self.stop_serving(&partition);
            if is_lost {
                tracing::warn!(partition = partition.number, "lost this partition's lease");
            } else {
                renewals.abort();
                let _ = renewals.await;
                lease.release().await;
                tracing::info!(partition = partition.number, "handed over");
            }
        }
    }

    async fn drain_once_unassigned(&self, partition: &Partition) {
        partition.wait_until_assigned(false).await;
        if let Some(Stage::Serving(_, requests)) = self.stop_serving(partition) {
            requests.close();
            let _ = timeout(HANDOVER_TIMEOUT, requests.wait()).await;
        }
    }

    /// Returns the stage that the partition was in.
    fn stop_serving(&self, partition: &Partition) -> Option<Stage> {
        let held = partition.held.lock().take();
        self.membership.changed.notify_one();
        held.map(|(_, stage)| stage)
    }

    /// Loads and serves the partition, and loads it again whenever its log fails. Never returns.
    async fn serve(&self, Partition { number, held, lag, .. }: &Partition, lease: &Arc<Lease>) {
        let partition = *number;
        let enter = |stage| {
            // The last stage may hold a large registry, which is dropped after the lock is released.
            let _last = held.lock().replace((lease.clone(), stage));
            self.membership.changed.notify_one();
        };
        enter(Stage::Loading);
        let budget = &self.environment.budget;
        let mut is_takeover = self.membership.members.lock().has_shrunk();
        loop {
            let registry = Registry::new(self.environment.clone());
            registry.limit_loading(if is_takeover {
                takeover_limit(budget)
            } else {
                budget.stored_limit()
            });
            let permit = self.load_permits.acquire().await;
            let loaded = log::load(&self.nats, partition, lease, &registry, lag).await;
            drop(permit);
            let error = match loaded {
                Ok((log, checkpoint)) => {
                    let appender = Appender::attach(log, checkpoint);
                    is_takeover = false;
                    enter(Stage::Serving(registry, TaskTracker::new()));
                    tracing::info!(partition, "serving");
                    appender.run().await
                }
                Err(error) => {
                    drop(registry);
                    error
                }
            };
            if matches!(error.code, Code::Unavailable | Code::DiskFull) {
                tracing::warn!(partition, %error, "loading the partition anew");
                enter(Stage::Loading);
                sleep(RELOAD_BACKOFF).await;
            } else {
                tracing::error!(partition, %error, "HALTED: this partition will not serve wrong counts");
                enter(Stage::Halted(error.detail));
                sleep(HALTED_BACKOFF).await;
            }
        }
    }
}
