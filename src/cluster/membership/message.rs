//! The heartbeat. Nodes of different releases exchange it, so fields may only be added.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::agreement::RulesSummary;
use crate::cluster::capacity::Claim;
use crate::cluster::status::PartitionStatus;
use crate::sketch::StoredFormat;

pub(crate) const HEARTBEAT_EVERY: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    pub(crate) node: String,
    /// The node is stopping, and should be assigned no partitions.
    pub(crate) leaving: bool,
    /// The partitions whose leases the node holds.
    pub(crate) partitions: Vec<PartitionStatus>,
    /// The newest format that the node reads. It may be one that we do not know.
    #[serde(default = "first_format")]
    pub(crate) newest_format: u32,
    /// The cluster's format, as far as the node knows.
    #[serde(default = "first_format")]
    pub(crate) cluster_format: u32,
    /// The first release sends none.
    #[serde(default)]
    pub(crate) report: Option<NodeReport>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeReport {
    /// The claims of the partitions that the node serves.
    pub(crate) claims: Vec<(u32, Claim)>,
    /// The store's limit, if the node has just hit it.
    pub(crate) store_limit: Option<u64>,
    /// The calls that the node has been working on for a while. Absent if there are too many to list.
    pub(crate) slow_calls: Option<Vec<u64>>,
    pub(crate) memory_bytes: u64,
    /// The node takes over a lost node's partitions only while its sketches stay within this.
    #[serde(rename = "adoption_limit_bytes")]
    pub(crate) takeover_limit_bytes: u64,
    pub(crate) rules: RulesSummary,
    /// The node has no tokens although others have, so it serves nothing.
    pub(crate) is_barred: bool,
}

/// The first release's heartbeats name no format.
fn first_format() -> u32 {
    StoredFormat::V1.into()
}

#[cfg(test)]
mod tests {
    use super::Heartbeat;

    #[test]
    fn a_released_heartbeat_keeps_its_fields() {
        let released = concat!(
            r#"{"node":"a","leaving":false,"partitions":[],"newest_format":2,"cluster_format":1,"#,
            r#""report":{"claims":[[0,{"log":1,"checkpoint":2,"next":3}]],"store_limit":4,"#,
            r#""slow_calls":[5],"memory_bytes":6,"adoption_limit_bytes":7,"#,
            r#""rules":{"tokens":8,"templates":9,"quotas":10,"feeds":11},"is_barred":true}}"#,
        );
        let heartbeat: Heartbeat = serde_json::from_str(released).unwrap();
        assert_eq!(serde_json::to_string(&heartbeat).unwrap(), released);
    }
}
