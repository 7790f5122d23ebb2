//! Upgrades from each release to this build.

use std::sync::Arc;

use tempfile::TempDir;

use crate::support::nats::{Nats, wait_for_balance};
use crate::support::writers::Writers;
use crate::support::{Release, Server, batch, eventually, releases, signal, this_build};
use crate::{clients, run_exclusively};

const LIVE: &str = r#"{"algorithm": "live"}"#;
const MONTH: &str = r#"{"window": "30d"}"#;

/// A spec that needs the format after the release's.
fn too_new_for(release: &Release) -> &'static str {
    [LIVE, MONTH][release.format as usize - 1]
}

/// The releases word this differently.
fn names_format(message: &str, format: u32) -> bool {
    let wordings = ["has format ", "format version ", "upgrade it format="];
    wordings.iter().any(|words| message.contains(&format!("{words}{format}")))
}

fn format_of(node: &Server) -> serde_json::Value {
    node.get("/v1/cluster").ok()["format"].take()
}

#[test]
#[ignore = "needs NATS_SERVER and RELEASED_TOPKD"]
fn a_cluster_is_upgraded_a_node_at_a_time_under_writes() {
    let _exclusive = run_exclusively();
    releases().iter().for_each(upgrade_a_cluster);
}

fn upgrade_a_cluster(release: &Release) {
    let nats = Nats::start(1, "");
    let old = || nats.try_node_of(release.binary.clone(), &["--nats-partitions", "6"]);
    let mut nodes: Vec<_> = (0..2).map(|_| old().unwrap()).collect();
    wait_for_balance(clients(&nodes));
    let writers = Writers::start(&nodes[0], 12);
    let settle = |nodes: &[Server]| {
        writers.send_to(clients(nodes));
        wait_for_balance(clients(nodes));
        writers.wait_for_progress();
    };

    // While an old node runs, a new one writes only what the old one can read.
    nodes.push(nats.node(&[]));
    settle(&nodes);
    assert_eq!(format_of(&nodes[2]), release.format);
    for name in (0..12).map(|number| format!("new.{number}")) {
        let rejection = nodes[2].put(&name, too_new_for(release)).refused(503, "unavailable");
        assert!(
            rejection["detail"].as_str().unwrap().contains("finish the upgrade"),
            "{rejection}"
        );
    }
    // An old owner would ignore `strict` and `since`, and answer for another range.
    for rejection in [
        nodes[2].put("month", MONTH),
        nodes[2].put("month?replace=true", "{}"),
        nodes[2].get("/v1/topk?prefix=w&since=day"),
        nodes[2].get("/v1/topk?prefix=w&last=1m&strict=true"),
    ] {
        assert!(rejection.refused(503, "unavailable").to_string().contains("finish the upgrade"));
    }
    assert!(nodes.pop().unwrap().terminate().success());
    settle(&nodes);

    for _ in 0..2 {
        nodes.push(nats.node(&[]));
        assert!(nodes.remove(0).terminate().success());
        settle(&nodes);
    }
    eventually("the format is raised", || nodes.iter().all(|node| format_of(node) == 3));
    settle(&nodes);
    assert!(names_format(&old().err().unwrap(), 3));
    nodes[0].put("live", LIVE).ok();
    nodes[1].post("live/events", batch("a:3 b a:-1")).ok();
    nodes.remove(0).kill();
    settle(&nodes);
    assert_eq!(nodes[0].get("live/topk").counts(), "a:2 b:1");
    writers.check(&nodes[0]);
}

#[test]
#[ignore = "needs NATS_SERVER and RELEASED_TOPKD"]
fn an_old_node_that_slept_through_the_upgrade_stops_serving_and_names_the_format() {
    let _exclusive = run_exclusively();
    releases().iter().for_each(sleep_through_an_upgrade);
}

fn sleep_through_an_upgrade(release: &Release) {
    let nats = Nats::start(1, "");
    let mut old = nats.try_node_of(release.binary.clone(), &["--nats-partitions", "1"]).unwrap();
    wait_for_balance([&old.client]);
    old.post("s/insert", batch("a")).ok();
    signal(&old.process, "STOP");
    let mut new = nats.node(&[]);
    eventually("the format is raised", || format_of(&new) == 3);
    new.post("s/insert", batch("b")).ok();
    assert!(new.terminate().success());

    signal(&old.process, "CONT");
    eventually("it stops serving", || names_format(&old.log(), 3));
    assert_eq!(old.get("s/topk").status, 503);
    old.kill();
    let new = nats.node(&[]);
    wait_for_balance([&new.client]);
    assert_eq!(new.get("s/topk").counts(), "a:1 b:1");
}

#[test]
#[ignore = "needs RELEASED_TOPKD"]
fn a_release_rejects_an_upgraded_directory_but_restores_a_backup() {
    let _exclusive = run_exclusively();
    releases().iter().for_each(upgrade_a_directory);
}

fn upgrade_a_directory(release: &Release) {
    let start_old =
        || Server::launch(release.binary.clone(), Arc::new(TempDir::new().unwrap()), &[]);
    for is_killed in [false, true] {
        let mut old = start_old().unwrap();
        old.put("s", r#"{"target_bytes": 25000}"#).ok();
        old.with("idempotency-key", "k").post("s/insert", batch("a")).ok();
        if is_killed {
            old.kill()
        } else {
            assert!(old.terminate().success())
        }

        let mut new = old.try_again_with(this_build()).unwrap();
        assert_eq!(new.put("s", r#"{"target_bytes": 25000}"#).status, 200);
        new.with("idempotency-key", "k").post("s/insert", batch("a")).ok();
        new.post("s/insert", batch("b")).ok();
        let backup = new.directory().join("backup").to_str().unwrap().to_owned();
        assert!(new.run(&["backup", &backup]).status.success());
        new.put("new", too_new_for(release)).ok();
        let export = new.get("new/export").body;
        assert!(new.run(&["backup", &format!("{backup}.new")]).status.success());
        new.kill();
        assert!(names_format(&old.try_again().err().unwrap(), 3));

        let old = start_old().unwrap();
        assert!(old.run(&["restore", &backup]).status.success());
        assert_eq!(old.get("s/topk").counts(), "a:1 b:1");
        let rejection = old.run(&["restore", &format!("{backup}.new")]).stderr;
        let next = release.format + 1;
        assert!(names_format(&String::from_utf8(rejection).unwrap(), next));
        assert!(names_format(&old.post("new/import", export).text(), next));
    }
}
