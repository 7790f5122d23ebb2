//! A server near its memory limit: large reads, merges, backups and restarts.

use std::sync::Arc;

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Client, Server, batch, distinct, eventually};

const SMALL: [&str; 2] = ["--max-memory", "64MiB"];

fn fill(server: &Client, name: &str, items: usize, item_bytes: usize) {
    server.put(name, json!({"capacity": items}).to_string()).ok();
    let step = (500_000 / item_bytes).min(items);
    for start in (0..items).step_by(step) {
        server
            .post(&format!("{name}/insert"), distinct(start..items.min(start + step), item_bytes))
            .ok();
    }
}

fn stderr(output: std::process::Output) -> String {
    String::from_utf8(output.stderr).unwrap()
}

#[cfg(target_os = "linux")]
#[test]
fn many_large_reads_stay_within_the_limit() {
    let server = Server::start(&SMALL);
    fill(&server, "s", 100_000, 12);
    let read = |path: &str| {
        eventually("it is answered", || {
            let reply = server.get(path);
            assert!(matches!(reply.status, 200 | 503), "{}", reply.text());
            reply.status == 200
        });
    };
    std::thread::scope(|scope| {
        for path in [
            "s/topk?k=100000",
            "s/heavy-hitters?min_count=1",
            "s/export",
            "/v1/topk?prefix=s&k=50000",
        ] {
            (0..2).for_each(|_| drop(scope.spawn(|| read(path))));
        }
    });
    assert!(server.peak_bytes() < 64 << 20, "{}", server.peak_bytes());
}

#[test]
fn a_full_server_restores_on_its_twin_through_a_small_limit_on_bodies() {
    let server = Server::start(&SMALL);
    fill(&server, "z.large", 110_000, 32);
    let long = distinct(0..100, 4000);
    let filled =
        (0..).take_while(|at| server.post(&format!("s{at}/insert"), &long).status == 200).count();
    let backup = server.directory().join("backup").to_str().unwrap().to_owned();
    assert_eq!(stderr(server.run(&["backup", &backup])), "");

    let mut twin = Server::durable(&[&SMALL[..], &["--max-import", "1MB"]].concat());
    let restored = twin.run(&["restore", &backup]);
    assert_eq!(
        String::from_utf8_lossy(&restored.stdout),
        format!("sketches restored: {}\n", filled + 1),
        "{restored:?}"
    );
    twin.kill();
    assert!(
        twin.try_again().unwrap().get("z.large/export").body == server.get("z.large/export").body
    );
}

#[test]
fn one_sketch_cannot_outgrow_what_can_be_restored() {
    let server = Server::start(&SMALL);
    server.put("s", r#"{"capacity": 50000}"#).ok();
    let write = |at: usize| server.post("s/insert", distinct(100 * at..100 * at + 100, 4000));
    let full = (0..100).find(|&at| write(at).status != 200).unwrap();
    assert!(
        write(full).refused(507, "memory_full")["detail"]
            .as_str()
            .unwrap()
            .contains("one sketch may take")
    );
    Server::start(&SMALL).post("s/restore", server.get("s/backup").body).ok();
}

#[test]
fn one_rejection_does_not_stop_a_restore() {
    let server = Server::start(&[]);
    server.put("b.vast", r#"{"capacity": 4000000}"#).ok();
    ["a", "c"]
        .iter()
        .for_each(|name| drop(server.post(&format!("{name}/insert"), batch("x")).ok()));
    let backup = server.directory().join("backup").to_str().unwrap().to_owned();
    assert!(server.run(&["backup", &backup]).status.success());
    let small = Server::start(&SMALL);
    let restored = small.run(&["restore", &backup]);
    assert!(!restored.status.success() && stderr(restored).contains("\"b.vast\" was not restored"));
    assert_eq!(small.get("/v1/topk?prefix=").counts(), "x:2");
}

#[test]
fn pieces_may_be_repeated_but_not_skipped() {
    let server = Server::start(&[]);
    server.post("s/insert", batch("a:2 b")).ok();
    let saved = server.get("s/backup").body;
    let (keyed, total) = (server.with("idempotency-key", "k"), saved.len());
    let send = |start: usize, end: usize| {
        keyed.post(&format!("t/restore?upload=7&offset={start}&total={total}"), &saved[start..end])
    };
    assert_eq!([send(0, 10).status, send(10, 20).status, send(0, 10).status], [202; 3]);
    send(21, total).refused(409, "upload_lost");
    assert_eq!([false, true], [0, 1].map(|_| send(20, total).ok()["duplicate"] == true));
    assert_eq!(server.get("t/topk").counts(), "a:2 b:1");
}

#[test]
fn a_full_server_takes_the_writes_that_need_no_memory() {
    let server = Server::start(&["--max-memory", "32MiB"]);
    let tracked = distinct(0..50, 4000);
    server.post("mine/insert", &tracked).ok();
    for items in [200, 10, 1] {
        let body = distinct(0..items, 4000);
        (0..).find(|at| server.post(&format!("other.{items}.{at}/insert"), &body).status == 507);
    }
    server.post("mine/insert", distinct(50..100, 4000)).refused(507, "memory_full");
    server.with("idempotency-key", "k").post("mine/insert", &tracked).ok();
    server.with("topkd-sequence", "p:1").post("mine/delete", &tracked).ok();
    assert_eq!(server.get("mine").ok()["total"], 50);
}

#[test]
fn sketches_that_pass_their_share_stop_the_start_and_say_what_would_do() {
    let directory = Arc::new(TempDir::new().unwrap());
    let mut server = Server::start_in(directory.clone(), &[]).unwrap();
    (0..20).for_each(|at| drop(server.post(&format!("s{at}/insert"), distinct(0..200, 4000)).ok()));
    assert!(server.terminate().success());
    let refusal = Server::start_in(directory.clone(), &["--max-memory", "30MiB"]).err().unwrap();
    let enough = refusal.split_once("raise the limit above ").unwrap().1.split_once(';').unwrap().0;
    Server::start_in(directory, &["--max-memory", enough])
        .unwrap()
        .post("new/insert", batch("a"))
        .ok();
}

#[test]
fn a_merge_that_can_never_fit_says_so() {
    let server = Server::start(&["--max-memory", "32MiB"]);
    let long = distinct(0..50, 4000);
    let names = (0..).map(|at| format!("s{at}"));
    let mut sources: Vec<_> = names
        .take_while(|name| server.post(&format!("{name}/insert"), &long).status == 200)
        .collect();
    let target = sources.pop().unwrap();
    server
        .post(&format!("{target}/merge"), json!({"sources": sources}).to_string())
        .refused(507, "memory_full");
}

#[test]
fn a_large_merge_is_exact_when_all_fits_and_is_replayed() {
    let mut server = Server::durable(&[]);
    fill(&server, "sum", 40_000, 8);
    server.post("sum/delete", distinct(20_000..40_000, 8)).ok();
    let sources: Vec<_> = (0..21).map(|at| format!("s{at}")).collect();
    for (at, name) in sources.iter().enumerate() {
        server.post(&format!("{name}/insert"), distinct(0..10 * at + 10, 8)).ok();
    }
    let merge = |server: &Server| {
        server
            .with("topkd-sequence", "p:1")
            .post("sum/merge", json!({"sources": sources}).to_string())
            .ok()
    };
    let log_bytes = server.metric("topkd_log_bytes").unwrap();
    assert_eq!(merge(&server)["total"], 20_000 + 2310);
    assert!(server.metric("topkd_log_bytes").unwrap() < log_bytes + 20_000.0);
    let export = server.get("sum/export").body;
    server.kill();
    let server = server.try_again().unwrap();
    assert_eq!(merge(&server)["duplicate"], true);
    assert!(server.get("sum/export").body == export);
    let answer = server.get("sum/query?item=00000000&item=00000209&item=00000210");
    assert_eq!(
        (answer.counts().as_str(), &answer.ok()["exact"]),
        ("00000000:22 00000209:2 00000210:1", &json!(true))
    );
}

#[test]
fn a_repeated_read_of_a_long_window_follows_every_change() {
    let server = Server::start(&[]);
    let spec = r#"{"window": {"span": "200s", "step": "1s", "clock": "event"}}"#;
    let fill = |hot: &str| {
        for second in 0..130_usize {
            let entry = |at: usize| {
                format!(
                    "{{\"item\":\"{}\",\"time\":{second}}}",
                    if at < 2 { hot.to_owned() } else { (second % 7 * 1000 + at).to_string() }
                )
            };
            server
                .post(
                    "w/insert",
                    format!("[{}]", (0..900).map(entry).collect::<Vec<_>>().join(",")),
                )
                .ok();
        }
    };
    let top = || server.get("w/topk?k=1").counts();
    server.put("w", spec).ok();
    fill("a");
    assert_eq!([top(), top()], ["a:260"; 2]);
    assert!(
        server.metric(r#"topkd_memory_bytes{use="requests"}"#).unwrap() > 100_000.0,
        "nothing was cached"
    );
    for (second, weight, expected) in [(129, 1, "a:261"), (3, -5, "a:256"), (210, 1, "a:242")] {
        server
            .post("w/events", json!([{"item": "a", "weight": weight, "time": second}]).to_string())
            .ok();
        assert_eq!(top(), expected);
    }
    server.post("w/reset", "").ok();
    fill("b");
    assert_eq!(top(), "b:260");
}
