//! One partition's life on this node: take the lease, load, serve, hand over.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::appender::Appender;
use super::lease::Lease;
use super::node::Cluster;
use super::partition::Stage;
use super::stream_log::StreamLog;
use crate::error::Code;
use crate::registry::Registry;

/// How long calls in progress get before a handover.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(2);
const RELOAD_AFTER: Duration = Duration::from_millis(250);
/// A halted partition is looked at again, in case an operator has mended it.
const RECHECK_AFTER: Duration = Duration::from_secs(5);

impl Cluster {
    /// Runs until the node leaves.
    pub(super) async fn tend(self: Arc<Self>, partition: u32) {
        let assigned = async |wanted: bool| {
            let mut share = self.share.subscribe();
            let _ = share.wait_for(|share| share[partition as usize] == wanted).await;
        };
        while self.leaving.run_until_cancelled(assigned(true)).await.is_some() {
            let lease = tokio::select! {
                lease = Lease::acquire(&self.nats, partition, &self.node) => lease,
                () = assigned(false) => continue,
            };
            let hand_over = async {
                assigned(false).await;
                if let Some((_, Stage::Serving(_, calls))) = self.set_stage(partition, None) {
                    calls.close();
                    let _ = timeout(HANDOVER_TIMEOUT, calls.wait()).await;
                }
            };
            // Replays block their task, so the renewals need one of their own.
            let renewing = lease.clone();
            let mut kept =
                AbortOnDropHandle::new(tokio::spawn(async move { renewing.keep().await }));
            let is_lost = tokio::select! {
                _ = &mut kept => true,
                () = hand_over => false,
                () = self.serve(partition, &lease) => false,
            };
            self.set_stage(partition, None);
            if is_lost {
                tracing::warn!(partition, "lost this partition's lease");
            } else {
                kept.abort();
                let _ = kept.await;
                lease.release().await;
                tracing::info!(partition, "handed over");
            }
        }
    }

    /// Loads and serves, and loads again whenever the log fails. Never returns.
    async fn serve(&self, partition: u32, lease: &Arc<Lease>) {
        let enter = |stage| self.set_stage(partition, Some((lease.clone(), stage)));
        let lag = &self.partitions[partition as usize].lag;
        enter(Stage::Loading);
        // A lost node's partition must leave this node's own sketches room to grow.
        let mut is_adopted = self.members.has_shrunk();
        loop {
            let registry = Registry::new(self.environment.clone());
            registry.limit_loading(if is_adopted {
                self.adoption_limit()
            } else {
                self.budget.stored_limit()
            });
            let turn = self.loading.acquire().await;
            let opened = StreamLog::open(&self.nats, partition, lease, &registry, lag).await;
            drop(turn);
            let error = match opened {
                Ok((log, checkpoint)) => {
                    let appender = Appender::attach(log, checkpoint);
                    is_adopted = false;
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
                sleep(RELOAD_AFTER).await;
            } else {
                tracing::error!(partition, %error, "HALTED: this partition will not serve wrong counts");
                enter(Stage::Halted(error.detail));
                sleep(RECHECK_AFTER).await;
            }
        }
    }

    fn set_stage(
        &self,
        partition: u32,
        held: Option<(Arc<Lease>, Stage)>,
    ) -> Option<(Arc<Lease>, Stage)> {
        let before = std::mem::replace(&mut *self.partitions[partition as usize].held.lock(), held);
        self.changed.notify_one();
        before
    }
}
