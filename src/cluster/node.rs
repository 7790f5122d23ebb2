//! The write-ahead log and its checkpoints, replicated by NATS JetStream.
//!
//! Names hash to a fixed number of partitions. Each is a stream of the same
//! commands that the local log holds, folded by the one node that has its lease.

mod checkpoint;
mod lease;
mod members;
mod nats;
mod partition;
mod route;
mod status;
mod stream_log;
mod transfer;
mod wire;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_nats::Subscriber;
use futures_util::StreamExt;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::members::{HEARTBEAT_EVERY, Heartbeat, Members};
use self::nats::Nats;
pub(crate) use self::nats::NatsConfig;
use self::partition::Partition;
pub(crate) use self::status::{ClusterStatus, PartitionState};
use crate::error::{Code, Result};
use crate::limits::Budget;
use crate::registry::{Clock, Registry};

/// A new node listens for this long before it works out its share.
const FIRST_LISTEN: Duration = Duration::from_millis(600);
const LEAVE_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) struct Cluster {
    nats: Arc<Nats>,
    /// Unique to this process.
    node: String,
    budget: Arc<Budget>,
    clock: Clock,
    members: Members,
    partitions: Vec<Partition>,
    /// For each partition, whether this node should hold it.
    share: watch::Sender<Vec<bool>>,
    /// Calls for an early heartbeat.
    changed: Notify,
    /// Whether every partition has at some time been accounted for.
    has_formed: AtomicBool,
    leaving: CancellationToken,
    /// What a node finishes before it leaves.
    tasks: TaskTracker,
}

impl Cluster {
    /// `label` helps people tell this node from the others.
    pub(crate) async fn join(
        config: &NatsConfig,
        label: &str,
        budget: Arc<Budget>,
        clock: Clock,
    ) -> Result<Arc<Self>, String> {
        // The name is one token of a subject.
        let label = label.replace(|letter: char| !letter.is_ascii_alphanumeric(), "-");
        let node = format!("{label}-{:08x}", fastrand::u32(..));
        let nats = Arc::new(Nats::connect(config, &node).await?);
        let subscribe = async |subject| {
            nats.client
                .subscribe(nats.subject(subject))
                .await
                .map_err(|error| format!("cannot use --nats: {error}"))
        };
        let (calls, heartbeats) =
            (subscribe(format!("node.{node}")).await?, subscribe("heartbeat".into()).await?);
        let count = nats.logs.len();
        tracing::info!(node, partitions = count, "joining the cluster");
        let cluster = Arc::new(Self {
            nats,
            node,
            budget,
            clock,
            members: Members::default(),
            partitions: (0..count).map(|_| Partition::default()).collect(),
            share: watch::Sender::new(vec![false; count]),
            changed: Notify::new(),
            has_formed: AtomicBool::new(false),
            leaving: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        tokio::spawn(cluster.clone().answer_calls(calls));
        tokio::spawn(cluster.clone().listen(heartbeats));
        tokio::spawn(cluster.clone().beat());
        for partition in 0..count as u32 {
            cluster.tasks.spawn(cluster.clone().tend(partition));
        }
        Ok(cluster)
    }

    /// Hands every partition over.
    pub(crate) async fn leave(&self) {
        self.leaving.cancel();
        self.changed.notify_one();
        self.tasks.close();
        let _ = timeout(LEAVE_TIMEOUT, async {
            self.tasks.wait().await;
            self.announce().await;
            self.nats.client.flush().await
        })
        .await;
    }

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

    async fn listen(self: Arc<Self>, mut heartbeats: Subscriber) {
        while let Some(message) = heartbeats.next().await {
            let heartbeat = serde_json::from_slice::<Heartbeat>(&message.payload);
            if let Some(heartbeat) = heartbeat.ok().filter(|heartbeat| heartbeat.node != self.node)
            {
                self.members.hear(heartbeat);
            }
        }
    }

    async fn beat(self: Arc<Self>) {
        let started = Instant::now();
        loop {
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

    async fn announce(&self) {
        let held = self
            .partitions
            .iter()
            .zip(0..)
            .filter_map(|(partition, number)| partition.status(number, &self.node));
        let heartbeat = Heartbeat {
            node: self.node.clone(),
            leaving: self.leaving.is_cancelled(),
            partitions: held.collect(),
        };
        let payload = serde_json::to_vec(&heartbeat).unwrap_or_default();
        self.members.hear(heartbeat);
        // Heartbeats queued during an outage would be replayed as if fresh.
        if self.nats.client.connection_state() == async_nats::connection::State::Connected {
            let _ = timeout(
                HEARTBEAT_EVERY,
                self.nats.client.publish(self.nats.subject("heartbeat"), payload.into()),
            )
            .await;
        }
    }
}
