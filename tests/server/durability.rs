//! Restarts, crashes, damaged files, a full disk, and backups.

use std::fs;
use std::path::PathBuf;

use serde_json::json;
use topkd::sketch::Algorithm;

use crate::support::writers::Writers;
use crate::support::{Client, Server, batch, eventually, this_build};

/// Every sketch's description and export.
fn everything(client: &Client) -> Vec<(String, Vec<u8>)> {
    let page = client.get("/v1/sketches").ok();
    let sketches = page["sketches"].as_array().unwrap().iter();
    let export = |name: &str| client.get(&format!("{name}/export")).body;
    sketches.map(|it| (it.to_string(), export(it["name"].as_str().unwrap()))).collect()
}

/// Every kind of write, on sketches small enough to evict.
fn write_round(client: &Client, round: usize) {
    let items = (0..200).map(|at| format!("item-number-{}:{}", at * at % (41 + round), at % 7));
    let inserts = batch(&items.collect::<Vec<_>>().join(" "));
    for algorithm in Algorithm::ALL {
        client
            .put(algorithm.name(), json!({"algorithm": algorithm, "capacity": 8}).to_string())
            .ok();
        client.post(&format!("{algorithm}/insert"), &inserts).ok();
        if *algorithm != Algorithm::SpaceSaving {
            client.post(&format!("{algorithm}/delete"), batch("item-number-1:3 ghost:2")).ok();
        }
    }
    let odd = json!([{"item": "", "weight": 100}, "a\0b", {"item": "z", "weight": 0}]);
    client.post("odd/insert", odd.to_string()).ok();
    client.put("empty", r#"{"capacity": 3, "ttl": "1d"}"#).ok();
    client.put("window", r#"{"window": {"span": "1h", "step": "1m", "clock": "event"}}"#).ok();
    client.post("window/events", json!([{"item": "a", "time": 60 * round}]).to_string()).ok();
    client.post("merged/merge", r#"{"sources": ["filtered", "odd"]}"#).ok();
    client.post("imported/import", client.get("unbiased-double/export").body).ok();
    for name in ["dropped", "emptied"] {
        client.post(&format!("{name}/insert"), &inserts).ok();
    }
    assert_eq!(client.delete("dropped").status, 204);
    client.post("emptied/reset", "").ok();
}

fn log_file(server: &Server) -> PathBuf {
    let files = fs::read_dir(server.data_dir()).unwrap().map(|entry| entry.unwrap().path());
    files
        .filter(|path| path.file_name().unwrap().to_str().unwrap().starts_with("log-"))
        .max()
        .unwrap()
}

#[test]
fn a_restarted_server_goes_on_as_if_never_stopped() {
    for durability in ["fsync", "interval"] {
        let (mut server, steady) =
            (Server::durable(&["--durability", durability]), Server::start(&[]));
        for round in 0..4 {
            write_round(&server, round);
            write_round(&steady, round);
            match round % 2 {
                0 => server.kill(),
                _ => assert!(server.terminate().success()),
            }
            server = server.try_again().unwrap();
            assert!(everything(&server) == everything(&steady), "{durability}, round {round}");
        }
        assert_eq!(server.get("odd/topk").counts(), ":400 a\0b:4");
        assert!(!steady.data_dir().exists());
    }
}

#[test]
fn each_acknowledged_batch_counts_once_after_sigkill() {
    // With one worker, a group of commands stays open for the requests that have arrived.
    for workers in ["TOKIO_WORKER_THREADS=1", "TOKIO_WORKER_THREADS=2"] {
        let (directory, topkd) = (tempfile::TempDir::new().unwrap().into(), this_build());
        let args = [workers, topkd.to_str().unwrap()];
        let mut server = Server::launch("env".into(), directory, &args).unwrap();
        let writers = Writers::start(&server, 3);
        for _ in 0..8 {
            writers.wait_for_progress();
            server.kill();
            server = server.try_again().unwrap();
            writers.send_to([&server.client]);
        }
        writers.check(&server);
    }
}

#[test]
fn snapshots_bound_the_log() {
    let mut server = Server::durable(&[]);
    let body = json!(vec!["x".repeat(4000); 1000]).to_string();
    (0..20).for_each(|_| drop(server.post("s/insert", &body).ok()));
    eventually("the log is cut", || server.metric("topkd_log_bytes").unwrap() < 33.6e6);
    server.kill();
    let mut server = server.try_again().unwrap();
    assert_eq!(server.get("s").ok()["total"], 20_000);

    // A clean stop leaves no tail, although a file was set aside for reuse.
    (0..9).for_each(|_| drop(server.post("s/insert", &body).ok()));
    eventually("a file is set aside", || server.data_dir().join("log.next").exists());
    server.post("s/insert", batch("a")).ok();
    assert!(server.terminate().success());
    assert!(!server.try_again().unwrap().log().contains("torn"));
}

#[test]
fn a_torn_tail_is_repaired_with_a_log_line() {
    let mut server = Server::durable(&[]);
    server.post("s/insert", batch("a")).ok();
    server.kill();
    let mut log = fs::read(log_file(&server)).unwrap();
    // The first half of a frame, as a crash in the next write leaves it.
    log.extend_from_within(48..68);
    fs::write(log_file(&server), log).unwrap();
    let server = server.try_again().unwrap();
    assert!(server.log().contains("repaired a torn tail"));
    server.post("s/insert", batch("a")).ok();
    assert_eq!(server.get("s/topk").counts(), "a:2");
}

#[test]
fn damage_or_a_newer_format_stops_the_start_and_changes_nothing() {
    let mut server = Server::durable(&[]);
    server.post("s/insert", batch("a")).ok();
    assert!(server.terminate().success());
    server = server.try_again().unwrap();
    ["b", "c"].iter().for_each(|item| drop(server.post("s/insert", batch(item)).ok()));
    server.kill();
    for path in [log_file(&server), server.data_dir().join("snapshot")] {
        let whole = fs::read(&path).unwrap();
        for (offset, remedy) in [(8, "run the newer topkd"), (90, "topkd restore")] {
            let mut damaged = whole.clone();
            damaged[offset] ^= 4;
            fs::write(&path, &damaged).unwrap();
            let refusal = server.try_again().err().unwrap();
            let name = path.file_name().unwrap().to_str().unwrap();
            assert!(refusal.contains(name) && refusal.contains(remedy), "{refusal}");
            assert_eq!(fs::read(&path).unwrap(), damaged);
        }
        fs::write(&path, whole).unwrap();
    }
    assert_eq!(server.try_again().unwrap().get("s/topk").counts(), "a:1 b:1 c:1");
}

#[test]
fn a_second_process_on_the_directory_is_rejected() {
    let server = Server::durable(&[]);
    assert!(server.try_again().err().unwrap().contains("locked by another topkd"));
    server.post("s/insert", batch("a")).ok();
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_rejects_writes_until_there_is_space() {
    let mut server = Server::durable(&[]);
    let retried = server.with("idempotency-key", "k");
    server.post("s/insert", batch("a")).ok();
    server.set_disk_full(true);
    retried.post("s/insert", batch("b")).refused(507, "disk_full");
    server.put("t", "").refused(507, "disk_full");
    server.get("/readyz").refused(503, "unavailable");
    assert_eq!((server.get("/healthz").status, server.get("s/topk").counts()), (200, "a:1".into()));

    server.set_disk_full(false);
    eventually("the server is ready again", || server.get("/readyz").status == 200);
    assert_eq!(retried.post("s/insert", batch("b")).ok()["duplicate"], false);
    server.kill();
    assert_eq!(server.try_again().unwrap().get("s/topk").counts(), "a:1 b:1");
}

#[cfg(target_os = "linux")]
#[test]
fn a_drop_makes_space_for_a_snapshot_that_no_longer_fits() {
    let mut server = Server::durable(&[]);
    let limits = Some((1_000_000, rlimit::INFINITY));
    rlimit::prlimit(server.process.id() as i32, rlimit::Resource::FSIZE, limits, None).unwrap();
    server.post("a/insert", crate::support::distinct(0..100, 4000)).ok();
    let copy = |name: &str| server.post(&format!("{name}/merge"), r#"{"sources": ["a"]}"#).status;
    assert_eq!([copy("b"), copy("c")], [200, 507]);
    eventually("there is a fresh log", || copy("c") == 200);
    assert_eq!([copy("d"), copy("e")], [200, 507]);
    ["c", "d"].iter().for_each(|name| assert_eq!(server.delete(name).status, 204));
    eventually("writes resume", || server.post("a/insert", batch("x")).status == 200);
    server.kill();
    assert_eq!(crate::support::golden::names(&server.try_again().unwrap()), ["a", "b"]);
}

#[test]
fn a_backup_of_a_live_server_restores_whole_or_not_at_all() {
    let (source, target) = (Server::start(&[]), Server::durable(&[]));
    write_round(&source, 0);
    source.with("idempotency-key", "k").post("odd/insert", batch("a")).ok();
    let path = source.directory().join("backup");
    let file = path.to_str().unwrap();
    assert!(source.run(&["backup", file]).status.success());

    let whole = fs::read(file).unwrap();
    fs::write(file, &whole[..whole.len() - 1]).unwrap();
    assert!(!target.run(&["restore", file]).status.success());
    assert!(everything(&target).is_empty());

    fs::write(file, whole).unwrap();
    target.post("odd/insert", batch("other")).ok();
    assert!(String::from_utf8_lossy(&target.run(&["restore", file]).stderr).contains("--replace"));
    assert!(target.run(&["restore", file, "--replace"]).status.success());
    let repeat = target.with("idempotency-key", "k").post("odd/insert", batch("a"));
    assert_eq!(repeat.ok()["duplicate"], true);
    assert!(everything(&target) == everything(&source));
}
