//! Sends this node's heartbeats, and acts on those of the other nodes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Subscriber;
use futures_util::StreamExt;
use tokio::time::timeout;

use super::membership::{HEARTBEAT_EVERY, Heartbeat, Membership, NodeReport, assign};
use super::nats::Nats;
use super::ownership::{Partition, takeover_limit};
use super::rpc::ActiveCalls;
use crate::limits::{Budget, Pool};
use crate::sketch::StoredFormat;

/// A new node takes no partitions for this long, in which it hears twice from every other node.
const DISCOVERY_TIME: Duration = Duration::from_millis(600);
const _: () = assert!(DISCOVERY_TIME.as_millis() > 2 * HEARTBEAT_EVERY.as_millis());

pub(super) struct Heartbeats {
    pub(super) nats: Arc<Nats>,
    pub(super) membership: Arc<Membership>,
    pub(super) partitions: Vec<Arc<Partition>>,
    pub(super) calls: Arc<ActiveCalls>,
    pub(super) budget: Arc<Budget>,
}

impl Heartbeats {
    pub(super) async fn receive(self: Arc<Self>, mut messages: Subscriber) {
        while let Some(message) = messages.next().await {
            if let Ok(heartbeat) = serde_json::from_slice::<Heartbeat>(&message.payload)
                && heartbeat.node != self.membership.node
            {
                self.follow_format(heartbeat.cluster_format);
                if let Some(report) = &heartbeat.report {
                    self.update_ledger(report);
                }
                self.membership.record(heartbeat);
            }
        }
    }

    fn follow_format(&self, format: u32) {
        if let Ok(format) = StoredFormat::try_from(format) {
            self.nats.layout.note_format(format);
        } else if format > StoredFormat::NEWEST.into() && !self.membership.leaving.is_cancelled() {
            tracing::error!(
                format,
                "the cluster's format is too new, so this node gives up its partitions; upgrade it"
            );
            self.membership.leaving.cancel();
        }
    }

    fn update_ledger(&self, report: &NodeReport) {
        for &(partition, claim) in &report.claims {
            if self.partitions.get(partition as usize).is_some_and(|it| !it.is_serving()) {
                self.nats.ledger.lock().set_claim(partition, claim);
            }
        }
        if report.store_limit.is_some_and(|bytes| self.nats.ledger.lock().lower_limit(bytes)) {
            self.nats.store_full.notify_one();
        }
    }

    /// With each heartbeat, this also works out which partitions the node should serve.
    pub(super) async fn send_periodically(self: Arc<Self>) {
        let started = Instant::now();
        loop {
            self.membership.compare_rules(self.partitions.iter().any(|it| it.is_serving()));
            self.send().await;
            if started.elapsed() > DISCOVERY_TIME {
                let nodes = self.membership.members.lock().nodes();
                let owners = assign(self.nats.layout.partitions, &nodes);
                for (partition, owner) in self.partitions.iter().zip(owners) {
                    partition.is_assigned.send_replace(owner == Some(&self.membership.node));
                }
            }
            let _ = timeout(HEARTBEAT_EVERY, self.membership.changed.notified()).await;
        }
    }

    pub(super) async fn send(&self) {
        let node = &self.membership.node;
        let heartbeat = Heartbeat {
            node: node.clone(),
            leaving: self.membership.leaving.is_cancelled(),
            partitions: self.partitions.iter().filter_map(|it| it.status(node)).collect(),
            newest_format: StoredFormat::NEWEST.into(),
            cluster_format: self.nats.layout.format().into(),
            report: Some(self.report()),
        };
        let payload = serde_json::to_vec(&heartbeat).unwrap_or_default();
        self.membership.record(heartbeat);
        // Heartbeats that were queued during an outage would arrive later and seem fresh.
        if self.nats.is_connected() {
            let publish = self.nats.client.publish(self.nats.subject("heartbeat"), payload.into());
            let _ = timeout(HEARTBEAT_EVERY, publish).await;
        }
    }

    fn report(&self) -> NodeReport {
        let served: Vec<_> =
            self.partitions.iter().filter(|it| it.is_serving()).map(|it| it.number).collect();
        let claims = self.nats.ledger.lock().announce(&served);
        let store_limit = self.nats.ledger.lock().recently_hit_limit(Instant::now());
        let rules = self.membership.agreement.lock().rules;
        NodeReport {
            claims,
            store_limit,
            slow_calls: self.calls.slow(),
            memory_bytes: self.budget.used(Pool::Stored) as u64,
            takeover_limit_bytes: takeover_limit(&self.budget) as u64,
            rules,
            is_barred: self.membership.check_not_barred().is_err(),
        }
    }
}
