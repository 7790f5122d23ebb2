//! Configuration, metrics, logs and the drain.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::support::{Server, batch, eventually, signal, topkd};

const SAMPLE: &str = include_str!("../../config/topkd.toml");

#[test]
fn the_sample_configuration_loads_and_names_every_flag() {
    Server::with_config(SAMPLE).put("s", "").ok();
    // A setting that is commented out starts with `#` and no space.
    let settings = SAMPLE
        .lines()
        .map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line));
    let local = settings.filter(|line| !line.starts_with("nats") && !line.starts_with("tls_"));
    let server = Server::with_config(&local.collect::<Vec<_>>().join("\n"));
    let tenant = server.with("authorization", "Bearer change-me-too");
    assert_eq!(tenant.put("tenant.a", "").ok()["spec"]["ttl"], "1d");

    let help =
        String::from_utf8(topkd().args(["serve", "--help"]).output().unwrap().stdout).unwrap();
    let flags = help.lines().filter_map(|line| line.trim().strip_prefix("--")?.split(' ').next());
    for flag in flags.filter(|&flag| flag != "config") {
        assert!(SAMPLE.contains(&format!("{} = ", flag.replace('-', "_"))), "{flag}");
    }
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    // The harness sets TOPKD_LISTEN to port 0.
    let file = "listen = 'nowhere'\nmax_sketches = 1\nmax_body = '1KiB'";
    let server = Server::try_with_config(file, &["--max-sketches", "2"]).unwrap();
    ["a", "b"].iter().for_each(|name| drop(server.put(name, "").ok()));
    server.post("a/insert", vec![b' '; 2000]).refused(413, "body_too_large");
    assert!(
        Server::try_with_config("", &["--listen", "elsewhere"])
            .err()
            .unwrap()
            .contains("elsewhere")
    );
}

#[test]
fn a_wrong_setting_is_named() {
    for (config, cause) in [
        ("\nmax_memroy = '1GiB'", "line 2: unknown field `max_memroy`"),
        ("[defaults]\ncapacty = 1", "capacty"),
        ("[defaults]\ncapacity = 0", "[defaults]: capacity"),
        ("templates = [{ match = 'a/*', spec = {} }]", "a/*"),
        ("max_memory = '5'", "--max-memory"),
        ("tls_cert = 'cert.pem'", "--tls-key"),
    ] {
        let refusal = Server::try_with_config(config, &[]).err().unwrap();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn metrics_count_weight_and_rejections_and_follow_the_top_items() {
    let server = Server::start(&[]);
    server.put("s", r#"{"metrics": {"top_k": 2, "min_share": 0.2}}"#).ok();
    server.post("s/events", batch("a:7 b:3 c:2 c:-1")).ok();
    server.post("s/insert", "[0.5]").refused(400, "invalid_body");
    for (series, value) in [
        (r#"topkd_events_total{sketch="s",op="insert"}"#, 12.0),
        (r#"topkd_events_total{sketch="s",op="delete"}"#, 1.0),
        (r#"topkd_sketch_weight{sketch="s"}"#, 11.0),
        (r#"topkd_top_item_weight{sketch="s",item="b"}"#, 3.0),
        (r#"topkd_refusals_total{code="invalid_body"}"#, 1.0),
        (r#"topkd_requests_total{operation="write",outcome="ok",protocol="http"}"#, 1.0),
        (r#"topkd_request_duration_seconds_count{operation="write"}"#, 2.0),
    ] {
        assert_eq!(server.metric(series), Some(value), "{series}");
    }
    server.post("s/insert", batch("a:20")).ok();
    assert_eq!(server.metric(r#"topkd_top_item_weight{sketch="s",item="b"}"#), None);
    server.delete("s");
    assert!(!server.get("/metrics").text().contains("sketch=\"s\""));
}

#[test]
fn sketches_beyond_the_cap_add_up_under_one_label() {
    let server = Server::start(&["--max-sketch-series", "2"]);
    (0..5).for_each(|at| drop(server.post(&format!("s{at}/insert"), batch("a:2")).ok()));
    assert_eq!(server.get("/metrics").text().matches("topkd_sketch_weight{").count(), 2);
    assert_eq!(server.metric(r#"topkd_events_total{sketch="_other",op="insert"}"#), Some(6.0));
    assert_eq!(server.metric("topkd_sketches_without_series"), Some(3.0));
}

#[test]
fn sigterm_lets_a_request_finish_and_logs_can_be_json() {
    let mut server = Server::durable(&["--log-format", "json", "--drain-timeout", "1m"]);
    let mut socket = BufReader::new(TcpStream::connect(server.address()).unwrap());
    let head = "Host: localhost\r\nExpect: 100-continue\r\nContent-Length: 5";
    write!(socket.get_mut(), "POST /v1/sketches/s/insert HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
    let mut answer = String::new();
    socket.read_line(&mut answer).unwrap();
    signal(&server.process, "TERM");
    eventually("it stops listening", || TcpStream::connect(server.address()).is_err());
    socket.get_mut().write_all(br#"["a"]"#).unwrap();
    socket.read_to_string(&mut answer).unwrap();
    assert!(answer.contains("200 OK"), "{answer}");
    assert!(server.process.wait().unwrap().success());

    eventually("the last line is read", || server.log().contains("stopped"));
    assert!(
        server
            .log()
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).unwrap()["level"] == "INFO")
    );
    assert_eq!(server.try_again().unwrap().get("s/topk").counts(), "a:1");
}

#[test]
fn during_the_shutdown_delay_readiness_fails_and_requests_are_served() {
    let mut server = Server::durable(&["--shutdown-delay", "1h"]);
    crate::support::signal(&server.process, "TERM");
    eventually("it is unready", || server.get("/readyz").status == 503);
    crate::support::Client::new(&server.url).post("s/insert", batch("a")).ok();
    assert!(server.terminate().success());
    assert_eq!(server.try_again().unwrap().get("s/topk").counts(), "a:1");
}

#[test]
fn late_events_and_rejected_batches_are_counted_and_logged_once() {
    let server = Server::start(&[]);
    server.put("w", r#"{"window": {"span": "1m"}}"#).ok();
    for _ in 0..3 {
        let written = server.post("w/insert", r#"["a", {"item": "b", "time": 1000}]"#).ok();
        assert!(written["warnings"][0].as_str().unwrap().contains("older than the window"));
        server.post("w/insert", "[true]").refused(400, "invalid_body");
    }
    server.get("absent").refused(404, "sketch_not_found");
    assert_eq!(server.metric("topkd_events_late_total"), Some(3.0));
    let refused = |code| server.metric(&format!("topkd_batches_refused_total{{code=\"{code}\"}}"));
    assert_eq!(["invalid_body", "sketch_not_found"].map(refused), [Some(3.0), Some(0.0)]);
    eventually("both are logged", || server.log().contains("a batch was refused"));
    assert_eq!(["too late", "was refused"].map(|line| server.log().matches(line).count()), [1, 1]);
}
