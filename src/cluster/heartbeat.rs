//! Telling the other nodes what this one holds, and acting on what they tell.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::Subscriber;
use futures_util::StreamExt;
use tokio::time::{sleep, timeout};

use super::members::{self, HEARTBEAT_EVERY, Heartbeat, Report};
use super::node::Cluster;
use crate::limits::Pool;
use crate::sketch::StoredFormat;

/// A new node listens for this long before it works out its share.
const FIRST_LISTEN: Duration = Duration::from_millis(600);
const UPGRADE_CHECK_EVERY: Duration = Duration::from_millis(20);

impl Cluster {
    /// Raises the cluster's format once no older node is left. Silence alone does not show that,
    /// so every partition's lease must also be held by a node that reads the new format.
    pub(super) async fn upgrade(self: Arc<Self>) {
        let layout = &self.nats.layout;
        while layout.format() < StoredFormat::NEWEST {
            let is_held = |partition| self.members.status(partition).owner.is_some();
            if self.members.all_read(StoredFormat::NEWEST) && (0..layout.partitions).all(is_held) {
                match layout.raise(&self.nats.leases).await {
                    Ok(()) => self.changed.notify_one(),
                    Err(cause) => {
                        tracing::warn!(cause, "cannot raise the cluster's format yet");
                        sleep(Duration::from_secs(1)).await;
                    }
                }
            }
            sleep(UPGRADE_CHECK_EVERY).await;
        }
    }

    pub(super) async fn listen(self: Arc<Self>, mut heartbeats: Subscriber) {
        while let Some(message) = heartbeats.next().await {
            let heartbeat = serde_json::from_slice::<Heartbeat>(&message.payload);
            if let Some(heartbeat) = heartbeat.ok().filter(|heartbeat| heartbeat.node != self.node)
            {
                if let Ok(format) = StoredFormat::try_from(heartbeat.cluster_format) {
                    self.nats.layout.learn(format);
                } else if heartbeat.cluster_format > StoredFormat::NEWEST.into()
                    && !self.leaving.is_cancelled()
                {
                    let format = heartbeat.cluster_format;
                    tracing::error!(
                        format,
                        "the cluster's format is too new, so this node gives up its partitions; upgrade it"
                    );
                    self.leaving.cancel();
                }
                heartbeat.report.iter().for_each(|report| self.take_in(report));
                self.members.hear(heartbeat);
            }
        }
    }

    fn take_in(&self, report: &Report) {
        // A node that is to be barred must know it before it routes anything by this heartbeat.
        if report.rules.tokens.is_some() {
            self.agreement.lock().heard_tokens = Some(Instant::now());
        }
        for &(partition, claim) in &report.claims {
            if self.partitions.get(partition as usize).is_some_and(|it| it.serving().is_none()) {
                self.nats.room.set_claim(partition, claim);
            }
        }
        report.store_limit.into_iter().for_each(|bytes| self.nats.room.hear_of_limit(bytes));
    }

    fn report(&self) -> Report {
        let served = (0..).zip(&self.partitions).filter(|(_, it)| it.serving().is_some());
        let rules = self.agreement.lock().own;
        self.nats.room.note_heartbeat();
        Report {
            claims: served
                .map(|(partition, _)| (partition, self.nats.room.claim(partition)))
                .collect(),
            store_limit: self.nats.room.news(),
            slow_calls: self.calls.slow(),
            memory_bytes: self.budget.used(Pool::Contents) as u64,
            adoption_limit_bytes: self.adoption_limit() as u64,
            rules,
            is_barred: self.check_not_barred().is_err(),
        }
    }

    pub(super) async fn beat(self: Arc<Self>) {
        let started = Instant::now();
        loop {
            self.compare_rules();
            self.announce().await;
            if started.elapsed() > FIRST_LISTEN {
                let nodes = self.members.nodes();
                let owners = members::assign(self.partitions.len() as u32, &nodes);
                self.share.send_replace(
                    owners.into_iter().map(|owner| owner == Some(&self.node)).collect(),
                );
            }
            let _ = timeout(HEARTBEAT_EVERY, self.changed.notified()).await;
        }
    }

    pub(super) async fn announce(&self) {
        let held = self
            .partitions
            .iter()
            .zip(0..)
            .filter_map(|(partition, number)| partition.status(number, &self.node));
        let heartbeat = Heartbeat {
            node: self.node.clone(),
            leaving: self.leaving.is_cancelled(),
            partitions: held.collect(),
            newest_format: StoredFormat::NEWEST.into(),
            cluster_format: self.nats.layout.format().into(),
            report: Some(self.report()),
        };
        let payload = serde_json::to_vec(&heartbeat).unwrap_or_default();
        self.members.hear(heartbeat);
        // Heartbeats queued during an outage would be replayed as if fresh.
        if self.nats.is_connected() {
            let _ = timeout(
                HEARTBEAT_EVERY,
                self.nats.client.publish(self.nats.subject("heartbeat"), payload.into()),
            )
            .await;
        }
    }
}
