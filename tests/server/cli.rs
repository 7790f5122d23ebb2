//! The client commands, against a server.

use std::io::{BufRead, BufReader, Write};
use std::process::{Output, Stdio};

use serde_json::Value;

use crate::formats::gzip;
use crate::support::{Server, batch, eventually, topkd, write_identity};

/// The standard output of a command that succeeded.
#[track_caller]
pub fn printed(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The one-line error message of a command that failed.
#[track_caller]
pub fn complaint(output: Output) -> String {
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert_eq!(complaint.lines().count(), 1, "{complaint}");
    complaint
}

fn load(server: &Server, file: impl AsRef<[u8]>, flags: &[&str]) -> Output {
    std::fs::write(server.directory().join("input"), file).unwrap();
    server.run(&[&["load", "s", "input"], flags].concat())
}

#[test]
fn load_keeps_the_order_of_inserts_and_deletes_across_batches() {
    let server = Server::start(&[]);
    let lines = ["a\t2\t1767607200\n", "b\t1\n", "a\t-2\n", "a\t1\n"].map(|it| it.repeat(40_000));
    let summary = printed(load(&server, gzip(lines.concat().as_bytes()), &[]));
    assert!(summary.starts_with("Sent 160,000 events (weighted) to s in "), "{summary}");
    assert_eq!(server.get("s/topk").counts(), "a:40000 b:40000");
    assert_eq!(server.get("s").ok()["excess_deletes"], 0);
    printed(load(&server, "b\nb\n", &["--delete"]));
    assert_eq!(server.get("s/topk").counts(), "a:40000 b:39998");
}

#[test]
fn load_notices_a_mistyped_field_and_creates_a_sketch_from_nothing() {
    let server = Server::start(&[]);
    printed(load(&server, "", &[]));
    assert_eq!(server.get("s").ok()["total"], 0);
    let record = r#"{"item": "a", "action": "delete", "ts": 1767607200}"#;
    assert!(complaint(load(&server, record, &["--time-field", "tz"])).contains("\"tz\""));
    assert!(printed(load(&server, record, &["--op-field", "acton"])).contains("--op-field"));
    assert!(complaint(load(&server, "url\thits\n/a\t2\n", &[])).contains("--item-field"));
}

#[test]
fn load_fits_its_batches_to_a_small_body_limit() {
    let server = Server::start(&["--max-body", "20KiB"]);
    printed(load(&server, "some item\n".repeat(60_000), &[]));
    assert_eq!(server.get("s/topk").counts(), "some item:60000");
}

#[test]
fn load_names_a_bad_line_and_what_was_sent() {
    let server = Server::start(&[]);
    let file = "item,time\n".to_owned() + &"a,2026-01-05\n".repeat(50_000) + "b,03/04/2026\nc,\n";
    let message = complaint(load(&server, file, &[]));
    for words in ["line 50002: ", "set --date-order", "sent: 50,000 events, through line 50001"] {
        assert!(message.contains(words), "{message}");
    }
    assert_eq!(server.get("s/topk").counts(), "a:50000");
}

#[test]
fn load_names_the_line_that_the_sketch_rejects() {
    let server = Server::start(&[]);
    let message = complaint(load(&server, format!("\na\t{}\n\nb\t1\n", i64::MAX), &[]));
    assert!(message.starts_with("topkd: line 4: "), "{message}");
    assert!(message.contains("Already sent: 0 events") && !message.contains("index"), "{message}");
}

#[test]
fn load_replays_a_web_log_into_a_window() {
    let server = Server::start(&[]);
    let line = |time, path| {
        format!("192.0.2.1 - - [05/Jan/2026:{time}:00 +0000] \"GET {path} HTTP/1.1\" 200 9\n")
    };
    let log = [line("10:00", "/old"), line("10:30", "/new"), line("08:00", "/late")].concat();
    let spec = r#"{"window": {"span": "1h", "step": "1m", "clock": "event"}}"#;
    let summary = printed(load(&server, log, &["--spec", spec]));
    assert!(summary.ends_with("; 1 too late for the window\n"), "{summary}");
    let table = printed(server.run(&["top", "s", "--last", "5m"]));
    assert!(table.contains("/new") && !table.contains("/old"), "{table}");
}

#[test]
fn load_sends_each_line_of_a_slow_pipe_as_it_comes() {
    let server = Server::start(&[]);
    let mut command = topkd();
    command.args(["load", "--url", &server.url, "s", "-"]);
    let mut loader = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    let mut pipe = loader.stdin.take().unwrap();
    for (piece, counts) in [("a\n", "a:1"), ("a\nb", "a:2"), ("c\n", "a:2 bc:1")] {
        pipe.write_all(piece.as_bytes()).unwrap();
        eventually(counts, || {
            let reply = server.get("s/topk");
            reply.status == 200 && reply.counts() == counts
        });
    }
    drop(pipe);
    assert!(loader.wait().unwrap().success());
}

#[test]
fn top_and_query_print_tables() {
    let server = Server::start(&[]);
    server.post("s/insert", batch("/home:9120 /cart:40 /pay:7")).ok();
    let top = "\
RANK  COUNT  LOWER  UPPER  ITEM
  1*  9,120  9,120  9,120  /home
  2*     40     40     40  /cart

total 9,167, exact
* certainly belongs in this list
";
    assert_eq!(printed(server.run(&["top", "s", "-k", "2"])), top);
    let query = "\
COUNT  LOWER  UPPER  ITEM
    7      7      7  /pay
    0      0      0  a&b=c
    0      0      0  \"\"

total 9,167, exact
";
    assert_eq!(printed(server.run(&["query", "s", "/pay", "a&b=c", ""])), query);
    server.post("s2/insert", batch("/pay:9999")).ok();
    assert!(printed(server.run(&["top", "s", "--prefix", "-k", "1"])).contains("10,006  /pay"));
}

#[test]
fn control_characters_do_not_reach_the_terminal() {
    let server = Server::start(&[]);
    let item = "a\u{1b}[2J\n\u{7f}\u{9b}\u{202e}é";
    server.post("s/insert", serde_json::json!([item]).to_string()).ok();
    let table = printed(server.run(&["top", "s"]));
    assert!(table.contains(r"a\u001b[2J\n\u007f\u009b\u202eé"), "{table}");
    let json = printed(server.run(&["top", "s", "--json"]));
    assert!(!json.trim_end().contains(char::is_control), "{json:?}");
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["items"][0]["item"], item);
    assert!(!complaint(server.run(&["load", "s", "no\u{1b}file"])).contains('\u{1b}'));
}

#[test]
fn watch_follows_the_sketch_and_ends_quietly_with_its_reader() {
    let server = Server::start(&[]);
    server.post("s/insert", batch("first")).ok();
    let mut command = topkd();
    command.args(["top", "s", "--url", &server.url, "--watch", "--json", "--interval", "0.02"]);
    let mut watcher = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(watcher.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().contains("first"));
    server.post("s/insert", batch("second")).ok();
    assert!(lines.any(|line| line.contains("second")));
    drop(lines);
    let output = watcher.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn list_reads_every_page() {
    let server = Server::start(&[]);
    for number in 0..205 {
        server.post(&format!("t.{number:03}/insert"), batch("a:1200")).ok();
    }
    let all: Value = serde_json::from_str(&printed(server.run(&["list", "--json"]))).unwrap();
    assert_eq!(all["sketches"].as_array().unwrap().len(), 205);
    let table = printed(server.run(&["list", "--prefix", "t.204"]));
    let cells: Vec<&str> = table.lines().nth(1).unwrap().split_whitespace().take(6).collect();
    assert_eq!(cells, ["t.204", "filtered", "-", "1,200", "1", "0"]);
}

#[test]
fn failures_name_their_cause() {
    let mut server = Server::start(&["--token", "sesame"]);
    assert_eq!(printed(server.run(&["health"])), "ready\n");
    assert!(complaint(server.run(&["list"])).contains("401 unauthenticated"));
    for (name, code) in [("absent", "sketch_not_found"), ("a/reset?x", "invalid_name")] {
        assert!(complaint(server.run(&["top", name, "--token", "sesame"])).contains(code));
    }
    assert!(complaint(server.run(&["list", "--url", "ftp://x"])).contains("--url"));
    let help = topkd().env("TOPKD_TOKEN", "sesame").args(["top", "--help"]).output().unwrap();
    assert!(!printed(help).contains("sesame"));
    server.kill();
    assert!(complaint(server.run(&["health"])).contains("no answer from http://127.0.0.1"));
}

#[test]
fn a_private_authority_is_trusted_only_when_named() {
    let directory = tempfile::tempdir().unwrap();
    let [cert, key] = write_identity(directory.path());
    let flags = ["--tls-cert", &cert, "--tls-key", &key];
    let server = Server::start_in(directory.into(), &flags).unwrap();
    assert!(complaint(server.run(&["health"])).contains("--ca-cert"));
    assert_eq!(printed(server.run(&["health", "--ca-cert", "cert.pem"])), "ready\n");
}

#[test]
fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = printed(topkd().args(["completions", shell]).output().unwrap());
        assert!(script.contains("item-field"), "{shell}");
    }
}
