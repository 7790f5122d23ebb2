//! Joining a cluster, and leaving it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::agreement::RulesSummary;
use super::connection::NatsConfig;
use super::members::Members;
use super::nats::Nats;
use super::node::Cluster;
use super::partition::Partition;
use crate::registry::Environment;

const LEAVE_TIMEOUT: Duration = Duration::from_secs(4);
/// Each load has up to 4 MiB in flight. NATS hangs up on a client that has 64 MiB waiting.
const MOST_LOADS: usize = 4;
const MEMORY_PER_LOAD: usize = 48 << 20;

impl Cluster {
    /// `label` helps people tell this node from the others.
    pub(crate) async fn join(
        config: &NatsConfig,
        label: &str,
        environment: Environment,
        rules: RulesSummary,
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
            loading: Semaphore::new(
                (environment.budget.max_memory() / MEMORY_PER_LOAD).clamp(1, MOST_LOADS),
            ),
            agreement: Default::default(),
            calls: Default::default(),
            budget: environment.budget.clone(),
            environment,
            members: Members::default(),
            partitions: (0..count).map(|_| Partition::default()).collect(),
            share: watch::Sender::new(vec![false; count]),
            changed: Notify::new(),
            has_formed: AtomicBool::new(false),
            leaving: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        cluster.set_rules(rules);
        tokio::spawn(cluster.clone().watch_store());
        tokio::spawn(cluster.clone().answer_calls(calls));
        tokio::spawn(cluster.clone().listen(heartbeats));
        tokio::spawn(cluster.clone().beat());
        tokio::spawn(cluster.clone().upgrade());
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
}
