//! A cluster's streams as each released format left them, in `tests/golden/*/cluster.jsonl`.
//!
//! A line is a stream's configuration or one of its messages, as NATS's API gives them. Unlike
//! NATS's own files, those do not depend on its version.

use std::fs;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::golden::{
    CONFIG, check_answers, folders, write_format_2, write_format_3, write_round,
};
use crate::support::nats::{Nats, wait_for_balance};
use crate::support::{Server, eventually};
use crate::{run_exclusively, start};

const FILE: &str = "cluster.jsonl";

/// Puts the streams of a golden folder into an empty NATS.
pub fn restore_streams(nats: &Nats, folder: &Path, replicas: usize) {
    for line in fs::read_to_string(folder.join(FILE)).unwrap().lines() {
        let mut line: Value = serde_json::from_str(line).unwrap();
        if let Some(config) = line.get_mut("stream") {
            config["num_replicas"] = replicas.into();
            let create = format!("$JS.API.STREAM.CREATE.{}", config["name"].as_str().unwrap());
            eventually("the stream is created", || {
                nats.request_with(&create, config.to_string().as_bytes())["state"].is_object()
            });
            let info = create.replace("CREATE", "INFO");
            eventually("it has a leader", || {
                replicas == 1 || nats.request(&info)["cluster"]["leader"].is_string()
            });
            continue;
        }
        let subject = line["subject"].as_str().unwrap();
        let data = BASE64_STANDARD.decode(line["data"].as_str().unwrap()).unwrap();
        // There is no answer while the server that we ask has yet to hear of the stream.
        let mut stored = Value::Null;
        eventually("the message is stored", || {
            stored = nats.request_with(subject, &data);
            !stored.is_null()
        });
        // Nothing refers to a key's revision, so only the other streams keep their numbers.
        assert!(stored["seq"] == line["seq"] || subject.starts_with("$KV"), "{stored}");
    }
}

fn dump(nats: &Nats) -> String {
    let mut lines = Vec::new();
    for name in nats.request("$JS.API.STREAM.NAMES")["streams"].as_array().unwrap() {
        let name = name.as_str().unwrap();
        let mut info = nats.request(&format!("$JS.API.STREAM.INFO.{name}"));
        let [first, last] = ["first_seq", "last_seq"].map(|it| info["state"][it].as_u64().unwrap());
        let mut config = info["config"].take();
        config.as_object_mut().unwrap().remove("metadata");
        config["first_seq"] = first.into();
        lines.push(json!({"stream": config}));
        for seq in first..=last {
            let get = json!({"seq": seq}).to_string();
            let found =
                nats.request_with(&format!("$JS.API.STREAM.MSG.GET.{name}"), get.as_bytes());
            if let Some(it) = found.get("message") {
                lines.push(json!({"seq": seq, "subject": it["subject"], "data": it["data"]}));
            }
        }
    }
    lines.iter().map(|line| format!("{line}\n")).collect()
}

#[test]
#[ignore = "needs NATS_SERVER"]
fn a_released_clusters_streams_open() {
    let _exclusive = run_exclusively();
    for folder in folders() {
        let nats = Nats::start(1, "");
        restore_streams(&nats, &folder, 1);
        let mut nodes = start(&nats, 2, &[]);
        check_answers(&nodes[0], &folder);
        // Write in the newest format, and then replay both formats together.
        eventually("the format is raised", || nodes[0].get("/v1/cluster").ok()["format"] == 3);
        nodes[0].put("temporary", "").ok();
        assert_eq!(nodes[0].delete("temporary").status, 204);
        nodes.drain(..).for_each(|mut node| assert!(node.terminate().success()));
        check_answers(&start(&nats, 1, &[])[0], &folder);
    }
}

/// `scripts/test` leaves this out.
#[test]
#[ignore = "adds a cluster's streams to the folder NEW_GOLDEN"]
fn write_golden_streams() {
    let folder = PathBuf::from(std::env::var_os("NEW_GOLDEN").expect("set NEW_GOLDEN"));
    // Small messages cut the larger groups, and the checkpoint, into pieces.
    let nats = Nats::start(1, "max_payload: 2048");
    let args = ["--nats", &nats.urls(), "--nats-partitions", "2"];
    let mut node = Server::try_with_config(CONFIG, &args).unwrap();
    wait_for_balance([&node.client]);
    write_round(&node, 0);
    write_format_3(&node, 0);
    // Fill one partition's log until it has a checkpoint. The other is left without one.
    let filler = Value::from_iter((0..40).map(|_| fastrand::u128(..).to_string())).to_string();
    eventually("there is a checkpoint", || {
        (0..5).for_each(|_| drop(node.post("dropped/insert", &filler).ok()));
        nats.request("$JS.API.STREAM.INFO.topkd_checkpoints")["state"]["messages"] != 0
    });
    write_round(&node, 1);
    write_format_2(&node);
    write_format_3(&node, 1);
    check_answers(&node, &folder);
    assert!(node.terminate().success());
    fs::File::create_new(folder.join(FILE)).unwrap();
    fs::write(folder.join(FILE), dump(&nats)).unwrap();
}
