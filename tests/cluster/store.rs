//! A small JetStream: the logs never fill it, and sketches that do leave it usable.

use serde_json::Value;

use crate::support::nats::{Nats, wait_for_balance};
use crate::support::{Client, Server, batch, eventually};
use crate::{alone, clients, start, wait_past_the_lease};

fn account(limits: &str) -> String {
    format!(
        "accounts {{ a {{ jetstream {{ {limits} }}, users: [{{user: a}}] }} }}\nno_auth_user: a"
    )
}

/// Items of 4,000 bytes that compress little.
fn noise(seed: u64, items: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    Value::from_iter(
        (0..items).map(|_| (0..4000).map(|_| random.alphanumeric()).collect::<String>()),
    )
    .to_string()
}

/// Sends `bytes` that leave the sketches small, and checks that all of it is counted.
fn pass_through(nodes: &[Server], bytes: usize) {
    const WRITERS: usize = 8;
    let body = noise(0, 10);
    let batches = bytes / body.len() / WRITERS + 1;
    (0..WRITERS).for_each(|writer| {
        drop(nodes[0].put(&format!("pass.{writer}"), r#"{"capacity": 1}"#).ok())
    });
    std::thread::scope(|scope| {
        for writer in 0..WRITERS {
            let (node, body) = (&nodes[writer % nodes.len()], &body);
            scope.spawn(move || {
                (0..batches)
                    .for_each(|_| drop(node.post(&format!("pass.{writer}/insert"), body).ok()))
            });
        }
    });
    assert_eq!(nodes[0].get("/v1/topk?prefix=pass.").ok()["total"], 10 * batches * WRITERS);
    assert!(
        nodes
            .iter()
            .all(|node| node.metric(r#"topkd_nats_errors_total{cause="store_full"}"#) == Some(0.0))
    );
}

/// Adds sketches until one is refused, and checks that the cluster stays usable.
fn fill_with_sketches(node: &Client) {
    let write = |at: u64| node.post(&format!("full.{at}/insert"), noise(at, 10));
    let full = (0..1000).find(|&at| write(at).status != 200).unwrap();
    write(full).refused(507, "disk_full");
    wait_past_the_lease();
    let [claimed, limit] = ["bytes", "limit_bytes"].map(|it| {
        node.metric(&format!("topkd_cluster_store_{it}{{use=\"checkpoints\"}}")).unwrap()
    });
    assert!(claimed <= 1.2 * limit, "{claimed} of {limit}");
    assert_eq!(node.get("/v1/topk?prefix=full.").ok()["total"], 10 * full);
    assert_eq!([node.get("full.0/backup").status, node.get("/readyz").status], [200; 2]);
    assert_eq!(node.delete("full.0").status, 204);
    eventually("the drop has made room", || write(full).status == 200);
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn a_hundred_times_the_store_passes_and_sketches_that_fill_it_can_be_read_and_dropped() {
    let _alone = alone();
    let nats = Nats::with_jetstream(1, Some("max_file_store: 2MB"), "");
    let mut nodes = start(&nats, 2, &["--nats-partitions", "4"]);
    pass_through(&nodes, 100 * (2 << 20));
    fill_with_sketches(&nodes[0]);
    // A takeover on a full store.
    nodes.remove(0).kill();
    wait_for_balance(clients(&nodes));
    nodes[0].get("/v1/topk?prefix=").ok();
    assert!(!nats.request("$JS.API.STREAM.NAMES").to_string().contains("probe"));
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn an_accounts_limit_is_kept_over_three_replicas() {
    let _alone = alone();
    let nats = Nats::start(3, &account("max_file: 9MB"));
    let nodes = start(&nats, 2, &["--nats-partitions", "4"]);
    pass_through(&nodes, 20 << 20);
    fill_with_sketches(&nodes[1]);
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn streams_get_caps_where_the_account_demands_them() {
    let _alone = alone();
    let nats = Nats::start(1, &account("max_file: 4MB, max_bytes_required: true, max_streams: 5"));
    let refusal = nats.try_node_of(crate::support::this_build(), &[]).err().unwrap();
    assert!(refusal.contains("--nats-partitions"), "{refusal}");
    let nodes = start(&nats, 2, &["--nats-partitions", "3"]);
    pass_through(&nodes, 10 << 20);
    nodes[0].post("pass.0/insert", noise(1, 200)).refused(507, "disk_full");
    fill_with_sketches(&nodes[0]);
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn repeats_in_a_first_batch_claim_no_room() {
    let _alone = alone();
    let nats = Nats::start(1, &account("max_file: 3MB"));
    let node = start(&nats, 1, &["--nats-partitions", "1"]).remove(0);
    node.post("s/insert", Value::from(vec!["x".repeat(4000); 500]).to_string()).ok();
    node.post("t/insert", noise(0, 500)).refused(507, "disk_full");
    assert_eq!(node.get("/v1/topk?prefix=").ok()["total"], 500);
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn when_another_user_fills_the_store_reads_go_on_and_writes_come_back() {
    let _alone = alone();
    let nats = Nats::with_jetstream(1, Some("max_file_store: 8MB"), "");
    let nodes = start(&nats, 2, &["--nats-partitions", "4"]);
    ["a", "b"]
        .iter()
        .for_each(|name| drop(nodes[0].post(&format!("{name}/insert"), batch("x")).ok()));
    nats.fill_store();
    wait_past_the_lease();
    nodes[1].post("a/insert", noise(0, 100)).refused(507, "disk_full");
    assert_eq!(nodes[1].get("/v1/topk?prefix=").counts(), "x:2");
    assert_eq!(nodes[1].delete("b").status, 204);
    assert!(nodes.iter().any(|node| node.log().contains("JetStream is full")));
    nats.empty_store();
    eventually("writes come back", || nodes[1].post("a/insert", noise(0, 100)).status == 200);
}
