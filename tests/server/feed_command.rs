//! `topkd feed` counts each record once, through splits, kills, lost replies and rotation.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::{Child, Stdio};
use std::sync::Arc;

use tempfile::TempDir;

use crate::cli::{complaint, printed};
use crate::formats::gzip;
use crate::load::{append, put};
use crate::support::{Server, eventually, signal, topkd};

/// Each record has a tenant `t`, which names a sketch, and an item `i`.
const FEED: &str = r#"
[[feeds]]
name = "f"

[[feeds.counts]]
sketch = "tenant.{t}.hits"
item = "{t}{i}"
"#;
const RESUME: [&str; 5] = ["feed", "f", "logs", "--resume", "state"];

/// Starts a durable server. Another in the same directory has the same sketches.
fn start(directory: &Arc<TempDir>, config: &str, max_body: &str) -> Server {
    fs::write(directory.path().join("topkd.toml"), config).unwrap();
    Server::start_in(directory.clone(), &["--config", "topkd.toml", "--max-body", max_body])
        .unwrap()
}

fn directory() -> Arc<TempDir> {
    TempDir::new().unwrap().into()
}

fn counts(server: &Server) -> String {
    server.get("/v1/topk?prefix=tenant.").counts()
}

fn spawn(server: &Server, args: &[&str]) -> Child {
    let mut command = topkd();
    command.current_dir(server.directory()).args(args).args(["--url", &server.url]);
    command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
}

/// The URL of a proxy that forwards every request, but hangs up in place of giving the reply to
/// the successful write of this number, from 1.
fn losing_reply(server: &Server, lost: usize) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let server = server.client.clone();
    std::thread::spawn(move || {
        let mut writes = 0;
        for stream in listener.incoming() {
            let mut stream = BufReader::new(stream.unwrap());
            let lines = stream.by_ref().lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let mut client = server.clone();
            let mut body = Vec::new();
            for (name, value) in head.iter().filter_map(|line| line.split_once(": ")) {
                match name {
                    "content-length" => body.resize(value.parse().unwrap(), 0),
                    "idempotency-key" | "topkd-sequence" => client = client.with(name, value),
                    _ => {}
                }
            }
            stream.read_exact(&mut body).unwrap();
            let request: Vec<_> = head[0].split(' ').collect();
            let reply = client.send(request[0], request[1], &body).unwrap();
            if request[0] == "POST" && reply.status == 200 {
                writes += 1;
                if writes == lost {
                    continue;
                }
            }
            let head = format!(
                "HTTP/1.1 {} \r\nconnection: close\r\ncontent-length: {}\r\n\r\n",
                reply.status,
                reply.body.len()
            );
            stream.get_mut().write_all(&[head.as_bytes(), &reply.body].concat()).unwrap();
        }
    });
    url
}

#[test]
fn bodies_are_split_to_fit_and_each_keeps_its_header() {
    let server = start(&directory(), FEED, "4KiB");
    let csv = format!("Title\nt;i\n{}i;t\n{}", "a;\"x\ny\"\n".repeat(2000), "z;a\n".repeat(1999));
    put(&server, "logs/a.csv", csv);
    let json = r#"{"t": "b", "i": "x"}, "#.repeat(1500);
    put(&server, "logs/b.json", format!(r#"[{json}{{"t": "b"}}]"#));
    let w3c =
        format!("#Fields: i t\n{}#Fields: t i\n{}", "x c\n".repeat(1400), "c y\n".repeat(1300));
    put(&server, "logs/c.log", w3c);
    put(&server, "logs/d.ndjson.gz", gzip("{\"t\": \"d\", \"i\": 1}\n".repeat(1200).as_bytes()));
    let summary = printed(server.run(&RESUME[..3]));
    assert_eq!(
        summary,
        "Sent 9,400 records (csv, json, w3c, ndjson) to f, as 9,399 events; skipped 1 with a missing field\n"
    );
    assert_eq!(counts(&server), "ax\ny:2000 az:1999 bx:1500 cx:1400 cy:1300 d1:1200");
}

#[test]
fn a_run_goes_on_in_files_that_grew_or_were_rotated() {
    let server = start(&directory(), FEED, "1MiB");
    put(&server, "logs/a.csv", format!("t,i\n{}", "a,x\n".repeat(70_000)));
    put(&server, "logs/b.log", "#Fields: t i\nb x\n#Fields: i t\nx b\nx b\nx b\ny");
    put(&server, "logs/c.json", r#"{"t": "c", "i": "x"} {"t": "c", "i": "x"}"#);
    printed(server.run(&RESUME));
    assert_eq!(counts(&server), "ax:70000 bx:4 cx:2");

    append(&server, "logs/a.csv", &"\na,y\n".repeat(5));
    let rotated = gzip(&fs::read(server.directory().join("logs/a.csv")).unwrap());
    put(&server, "logs/a.csv.1.gz", rotated);
    put(&server, "logs/a.csv", "i,t\nz,a\n");
    append(&server, "logs/b.log", " b\ny b\ny b\n");
    append(&server, "logs/c.json", &r#"{"t": "c", "i": "x"}"#.repeat(4));
    for (sent, earlier) in [("Sent 13 records", "70,006"), ("Sent 0 records", "70,019")] {
        let summary = printed(server.run(&RESUME));
        assert!(summary.starts_with(sent), "{summary}");
        assert!(summary.contains(&format!("{earlier} sent by an earlier run")), "{summary}");
        assert_eq!(counts(&server), "ax:70000 cx:6 ay:5 bx:4 by:3 az:1");
    }
    let message = complaint(server.run(&["load", "f", "logs", "--resume", "state"]));
    assert!(message.contains("it is about the feed f"), "{message}");
}

#[test]
fn kills_of_the_command_and_of_the_server_lose_nothing_and_double_nothing() {
    let directory = directory();
    let mut server = start(&directory, FEED, "32KiB");
    put(&server, "logs/a.csv", format!("t,i\n{}", "a,x\nb,x\nc,x\n".repeat(30_000)));
    let total = |server: &Server| server.get("/v1/topk?prefix=tenant.").ok()["total"].clone();
    for round in 0..8 {
        let before = total(&server);
        let mut sender = spawn(&server, &RESUME);
        while total(&server) == before && sender.try_wait().unwrap().is_none() {}
        if round % 4 == 3 {
            server.kill();
        }
        sender.kill().unwrap();
        sender.wait().unwrap();
        if round % 4 == 3 {
            server = start(&directory, FEED, &format!("{}KiB", [15, 12][round / 4]));
        }
    }
    printed(server.run(&RESUME));
    assert_eq!(counts(&server), "ax:30000 bx:30000 cx:30000");
}

#[test]
fn a_lost_reply_is_retried_with_or_without_a_state_file() {
    for command in [&RESUME[..3], &RESUME] {
        let server = start(&directory(), FEED, "4KiB");
        put(&server, "logs/a.csv", format!("t,i\n{}", "a,x\nb,x\n".repeat(2000)));
        let summary =
            printed(server.run(&[command, &["--url", &losing_reply(&server, 2)]].concat()));
        assert!(summary.starts_with("Sent 4,000 records"), "{summary}");
        assert_eq!(counts(&server), "ax:2000 bx:2000");
    }
}

#[test]
fn a_half_applied_body_is_completed_though_it_must_be_split_and_its_file_is_gone() {
    let fail_at = |server: &Server, write| {
        let flags = ["--url", &losing_reply(server, write), "--retry-for", "0"];
        let message = complaint(server.run(&[&RESUME[..], &flags].concat()));
        assert!(message.contains("may or may not have been applied"), "{message}");
    };
    let directory = directory();
    let quota = "[[quotas]]\nprefix = \"tenant.b.\"\nmax_sketches = 1";
    let mut server = start(&directory, &format!("{FEED}{quota}"), "1MiB");
    server.put("tenant.b.full", "").ok();
    put(&server, "logs/a.csv", format!("t,i\n{}", "a,x\nb,x\n".repeat(4000)));
    fail_at(&server, 1);
    assert_eq!(counts(&server), "ax:4000");

    server.kill();
    let server = start(&directory, FEED, "4KiB");
    put(&server, "logs/a.csv", "t,i\na,new\n");
    fail_at(&server, 3);
    assert_ne!(server.get("tenant.b.hits").ok()["total"], 4000);
    printed(server.run(&RESUME));
    assert_eq!(counts(&server), "ax:4000 bx:4000 anew:1");
}

#[test]
fn a_record_that_is_too_large_stops_the_run_until_the_limit_is_raised() {
    let directory = directory();
    let mut server = start(&directory, FEED, "4KiB");
    let long = "n".repeat(5000);
    put(&server, "logs/a.csv", format!("t,i,note\na,x,\na,x,\na,y,{long}\na,z,\n"));
    for _ in 0..2 {
        let message = complaint(server.run(&RESUME));
        assert!(message.contains("line 4: ") && message.contains("--max-body"), "{message}");
        assert_eq!(counts(&server), "ax:2");
    }
    server.kill();
    let server = start(&directory, FEED, "8KiB");
    printed(server.run(&RESUME));
    assert_eq!(counts(&server), "ax:2 ay:1 az:1");
}

#[test]
fn a_record_that_is_too_large_can_be_deleted_from_the_file() {
    let server = start(&directory(), FEED, "4KiB");
    put(
        &server,
        "logs/a.csv",
        format!("t,i\n{}a,{}\na,z\n", "a,x\n".repeat(2000), "y".repeat(4095)),
    );
    assert!(complaint(server.run(&RESUME)).contains("line 2002: "));
    put(&server, "logs/a.csv", format!("t,i\n{}a,z\n", "a,x\n".repeat(2000)));
    printed(server.run(&RESUME));
    assert_eq!(counts(&server), "ax:2000 az:1");
}

#[test]
fn a_completed_batch_is_reported_with_its_bad_records() {
    let server = start(&directory(), FEED, "1MiB");
    put(&server, "logs/a.csv", "t,i\na,x\na\na,y\n");
    let flags = ["--url", &losing_reply(&server, 1), "--retry-for", "0"];
    complaint(server.run(&[&RESUME[..], &flags].concat()));
    let summary = printed(server.run(&RESUME));
    assert!(summary.contains("interrupted batch of 3 records; 1 of those skipped"), "{summary}");
    assert_eq!(counts(&server), "ax:1 ay:1");
}

#[test]
fn a_log_and_its_compressed_copy_count_once() {
    let server = start(&directory(), FEED, "1MiB");
    let log = format!("t,i\n{}", "a,x\n".repeat(2000));
    put(&server, "logs/a.csv", &log);
    put(&server, "logs/b.csv", "t,i\nb,x\n");
    put(&server, "logs/b.csv.gz", gzip(b"t,i\nb,other\n"));
    printed(server.run(&RESUME));
    let copy = gzip(log.as_bytes());
    for written in [20, copy.len()] {
        put(&server, "logs/a.csv.gz", &copy[..written]);
        let warnings = String::from_utf8(server.run(&RESUME).stderr).unwrap();
        assert!(warnings.contains("a.csv.gz is not read"), "{warnings}");
    }
    fs::remove_file(server.directory().join("logs/a.csv")).unwrap();
    printed(server.run(&RESUME));
    assert_eq!(counts(&server), "ax:2000 bother:1 bx:1");
}

#[test]
fn a_bad_line_costs_a_strict_feed_none_of_the_records_before_it() {
    let strict = FEED.replace("name = \"f\"", "name = \"f\"\non_invalid = \"error\"");
    let server = start(&directory(), &strict, "1MiB");
    put(&server, "logs/a.csv", format!("t,i\n{}a,b,c\na,y\n", "a,x\n".repeat(70_000)));
    assert!(complaint(server.run(&RESUME)).contains("line 70002: "));
    assert!(server.reload(FEED));
    printed(server.run(&RESUME));
    assert_eq!(counts(&server), "ax:70000 ay:1");
}

#[test]
fn a_follower_that_is_killed_goes_on_from_its_last_line() {
    let server = start(&directory(), FEED, "1MiB");
    let follow = [&RESUME[..], &["--follow"]].concat();
    put(&server, "logs/a.csv", "t,i\na,x\n");
    let mut follower = spawn(&server, &follow);
    eventually("the first line", || counts(&server) == "ax:1");
    append(&server, "logs/a.csv", "a,x\n");
    eventually("the second line", || counts(&server) == "ax:2");
    follower.kill().unwrap();
    follower.wait().unwrap();

    append(&server, "logs/a.csv", "a,y\n");
    let follower = spawn(&server, &follow);
    eventually("the third line", || counts(&server).contains("ay"));
    signal(&follower, "INT");
    assert!(printed(follower.wait_with_output().unwrap()).starts_with("Sent 1 record "));
    assert_eq!(counts(&server), "ax:2 ay:1");
}
