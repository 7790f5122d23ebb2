//! Histories, patches and toplists over sketches that live on different nodes.

use serde_json::json;

use crate::support::eventually;
use crate::support::nats::{Nats, wait_for_balance};
use crate::{clients, run_exclusively, start};

#[test]
#[ignore = "needs NATS_SERVER"]
fn histories_patches_and_toplists_span_nodes_and_survive_a_failover() {
    let _exclusive = run_exclusively();
    let nats = Nats::start(1, "");
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, "toplists = [{name = 'all', prefix = 'w.'}]").unwrap();
    let mut nodes =
        start(&nats, 2, &["--nats-partitions", "4", "--config", config.path().to_str().unwrap()]);
    for name in (0..8).map(|number| format!("w.{number}")) {
        nodes[0].put(&name, r#"{"window": {"span": "5m", "step": "1m", "clock": "event"}}"#).ok();
        let events =
            [1, 2].map(|it| json!({"item": "a", "weight": it, "time": 1_700_000_000 + 60 * it}));
        nodes[0].post(&format!("{name}/events"), json!(events).to_string()).ok();
        nodes[1].patch(&name, r#"{"capacity": 9, "ttl": null}"#).ok();
    }
    for _ in 0..2 {
        let history = nodes[0].get("/v1/history?prefix=w.&last=1m").ok();
        let points = [8, 16].map(|it| json!({"count": it, "lower": it, "upper": it}));
        assert_eq!(history["items"], json!([{"item": "a", "points": points}]));
        assert!((0..8).all(|it| nodes[0].get(&format!("w.{it}")).ok()["spec"]["capacity"] == 9));
        eventually("one node has the toplist", || {
            let series = r#"topkd_top_item_weight{toplist="all",item="a"}"#;
            nodes.iter().filter_map(|node| node.metric(series)).eq([24.0])
        });
        if nodes.len() > 1 {
            nodes.remove(0).kill();
            wait_for_balance(clients(&nodes));
        }
    }
}
