//! What each released format left on disk must open with the same answers for good.
//! A new format adds a folder to `tests/golden`; none is ever rewritten.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Map, Value, json};
use tempfile::TempDir;
use topkd::sketch::Algorithm;

use crate::support::{Client, Server, batch, eventually};

fn folders() -> Vec<PathBuf> {
    let folders = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden"));
    let folders: Vec<_> = folders.unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!folders.is_empty());
    folders
}

fn names(client: &Client) -> Vec<String> {
    let page = client.get("/v1/sketches").ok();
    let sketches = page["sketches"].as_array().unwrap().iter();
    sketches.map(|sketch| sketch["name"].as_str().unwrap().into()).collect()
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        if file.file_name() != "lock" {
            fs::copy(file.path(), to.join(file.file_name())).unwrap();
        }
    }
}

/// Later releases may add fields.
#[track_caller]
fn assert_contains(found: &Value, expected: &Value, place: &str) {
    match expected {
        Value::Object(fields) => fields.iter().for_each(|(key, expected)| {
            assert_contains(&found[key], expected, &format!("{place}.{key}"));
        }),
        Value::Array(rows) => {
            assert_eq!(found.as_array().unwrap().len(), rows.len(), "{place}");
            rows.iter().enumerate().for_each(|(at, row)| assert_contains(&found[at], row, place));
        }
        _ => assert_eq!(found, expected, "{place}"),
    }
}

fn check_answers(client: &Client, folder: &Path) {
    let answers: Map<String, Value> =
        serde_json::from_slice(&fs::read(folder.join("answers.json")).unwrap()).unwrap();
    assert_eq!(names(client).len(), fs::read_dir(folder.join("exports")).unwrap().count());
    for (path, expected) in &answers {
        assert_contains(&client.get(path).ok(), expected, path);
    }
}

#[test]
fn a_released_data_directory_opens() {
    for folder in folders() {
        let directory = TempDir::new().unwrap();
        copy_files(&folder.join("data"), &directory.path().join("topkd-data"));
        let mut server = Server::start_in(Arc::new(directory), &[]).unwrap();
        check_answers(&server, &folder);
        assert!(server.terminate().success());
        check_answers(&server.try_again().unwrap(), &folder);
    }
}

#[test]
fn released_exports_import() {
    for folder in folders() {
        let server = Server::start(&[]);
        for file in fs::read_dir(folder.join("exports")).unwrap().map(Result::unwrap) {
            let route = format!("{}/import", file.file_name().display());
            server.post(&route, fs::read(file.path()).unwrap()).ok();
        }
        check_answers(&server, &folder);
    }
}

#[test]
fn a_released_backup_restores() {
    for folder in folders() {
        let server = Server::start(&[]);
        assert!(server.run(&["restore", folder.join("backup").to_str().unwrap()]).status.success());
        check_answers(&server, &folder);
    }
}

/// Every algorithm and every kind of command. No answer depends on today's date.
fn write_round(client: &Client, round: usize) {
    let event = |at: usize| {
        let item = ["a", "b", "", "é\0", "c", "an item too long to be held inline"][at % 6];
        let item = format!("{item}{}", "'".repeat(at * at % 13 / 3));
        json!({"item": item, "weight": 1 + at % 4, "time": 1_700_000_000 + 200 * round + at})
    };
    let events = |count| Value::from_iter((0..count).map(event)).to_string();
    for &algorithm in Algorithm::ALL {
        let mut specs = vec![(algorithm.to_string(), json!(null))];
        if !matches!(algorithm.name(), "integrated" | "count-min" | "count-sketch") {
            let window = json!({"span": "4m", "step": "2m", "clock": "event"});
            specs.push((format!("{algorithm}.window"), window));
        }
        for (name, window) in specs {
            let spec = json!({"algorithm": algorithm, "capacity": 6, "window": window});
            client.put(&name, spec.to_string()).ok();
            let keyed = client.with("idempotency-key", &round.to_string());
            keyed.post(&format!("{name}/insert"), events(90)).ok();
            if algorithm != Algorithm::SpaceSaving {
                client.post(&format!("{name}/delete"), events(20)).ok();
            }
        }
    }
    client.put("huge", r#"{"epsilon": 0.9, "metrics": {"top_k": 2}}"#).ok();
    let ties = ["z", "y", "x", "w"].map(|item| format!("{item}:1152921504606846975"));
    client.post("huge/insert", batch(&ties.join(" "))).ok();
    client.post("merged/merge", r#"{"sources": ["filtered"]}"#).ok();
    client.post("restored/restore?replace=true", client.get("double/backup").body).ok();
    for name in ["emptied", "dropped"] {
        client.post(&format!("{name}/insert"), events(3)).ok();
    }
    client.post("emptied/reset", "").ok();
    assert_eq!(client.with("idempotency-key", &round.to_string()).delete("dropped").status, 204);
    client.put("expired", r#"{"ttl": "2s", "window": {"span": "100ms"}}"#).ok();
    client.post("expired/insert", batch("a")).ok();
    eventually("it expires", || client.metric("topkd_sketches") == Some(15.0));
}

#[test]
#[ignore = "writes a new format's folder to NEW_GOLDEN"]
fn write_golden_data() {
    let folder = PathBuf::from(std::env::var_os("NEW_GOLDEN").expect("set NEW_GOLDEN"));
    fs::create_dir(&folder).unwrap();
    fs::create_dir(folder.join("exports")).unwrap();
    // One round ends in the snapshot, and the other stays in the log.
    let mut server = Server::durable(&[]);
    write_round(&server, 0);
    assert!(server.terminate().success());
    let mut server = server.try_again().unwrap();
    write_round(&server, 1);

    let mut lines = Vec::new();
    for name in names(&server) {
        let export = server.get(&format!("{name}/export")).body;
        fs::write(folder.join("exports").join(&name), export).unwrap();
        for route in ["", "/topk?k=100", "/query?item=a&item=x&item=never"] {
            let mut answer = server.get(&format!("{name}{route}")).ok();
            answer.as_object_mut().unwrap().remove("memory_bytes");
            lines.push(format!("\"{name}{route}\": {answer}"));
        }
    }
    fs::write(folder.join("answers.json"), format!("{{\n{}\n}}\n", lines.join(",\n"))).unwrap();
    let backup = std::path::absolute(folder.join("backup")).unwrap();
    assert!(server.run(&["backup", backup.to_str().unwrap()]).status.success());
    server.kill();
    copy_files(&server.data_dir(), &folder.join("data"));
}
