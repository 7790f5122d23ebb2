//! The part of the metrics page that only a cluster's node has.

use super::families::Families;
use crate::cluster::{Cluster, ClusterStatus, PartitionState, Trouble};

impl Families {
    pub(super) fn cluster(&mut self, cluster: &Cluster) {
        let (status, store) = (cluster.status(), cluster.store_use());
        self.partitions(&status);
        self.single(
            "topkd_cluster_mismatched_nodes",
            "Nodes whose tokens, templates, quotas or feeds differ from this one's.",
            status.warnings.len() as f64,
        );
        self.family(
            "topkd_cluster_failover_memory_ratio",
            "Above 1, the other nodes could not hold a lost node's sketches.",
        );
        cluster.fullness_after_loss().map(|ratio| self.sample(&[], ratio));
        self.family(
            "topkd_cluster_store_bytes",
            "What the cluster claims of each replica's JetStream, by use.",
        )
        .sample(&[("use", "logs")], store.log_bytes as f64)
        .sample(&[("use", "checkpoints")], store.state_bytes as f64);
        self.family(
            "topkd_cluster_store_limit_bytes",
            "The claim at which sketches may no longer grow.",
        );
        store.state_limit_bytes.map(|bytes| self.sample(&[("use", "checkpoints")], bytes as f64));
        self.single(
            "topkd_nats_connected",
            "1 while connected to NATS.",
            f64::from(cluster.is_connected()),
        );
        self.family("topkd_nats_errors_total", "Troubles with NATS, by cause.");
        for (trouble, cause) in Trouble::ALL {
            self.sample(&[("cause", cause)], cluster.link().count(trouble) as f64);
        }
    }

    /// Each partition is reported by its owner alone, like each sketch.
    fn partitions(&mut self, status: &ClusterStatus) {
        self.single("topkd_cluster_nodes", "Nodes heard from lately.", status.nodes.len() as f64);
        self.family(
            "topkd_cluster_partitions",
            "The cluster's partitions by state, as this node sees them.",
        );
        for state in [
            PartitionState::Unowned,
            PartitionState::Loading,
            PartitionState::Serving,
            PartitionState::Halted,
        ] {
            let partitions = status.partitions.iter().filter(|partition| partition.state == state);
            self.sample(&[("state", state.name())], partitions.count() as f64);
        }
        let owned = || status.partitions.iter().filter(|partition| partition.owner == status.node);
        let node = status.node.as_deref().unwrap_or_default();
        self.family("topkd_partition_owner", "1 for each partition that this node holds.");
        for owned in owned() {
            self.sample(&[("partition", &owned.partition.to_string()), ("node", node)], 1.0);
        }
        self.family(
            "topkd_partition_lag_messages",
            "Messages of the partition's log yet to be folded.",
        );
        for owned in owned() {
            self.sample(&[("partition", &owned.partition.to_string())], owned.lag as f64);
        }
    }
}
