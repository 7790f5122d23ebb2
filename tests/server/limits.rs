//! Memory, sketches, connections and slow clients.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::support::{Client, Server, batch, eventually};

/// Sends the start of a request, and reads until the server hangs up.
fn stall(server: &Server, start: &str) -> String {
    let mut socket = TcpStream::connect(server.address()).unwrap();
    socket.write_all(start.as_bytes()).unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn item_text_counts_and_a_full_server_can_be_read_and_emptied() {
    let server = Server::durable(&["--max-memory", "32MiB"]);
    server.put("vast", r#"{"capacity": 4000000}"#).refused(507, "memory_full");
    let long = Value::from_iter((0..250).map(|at| format!("{at:4000}"))).to_string();
    let write = |at: usize| server.post(&format!("s{at}/insert"), &long);
    let full = (0..32).find(|&at| write(at).status != 200).unwrap();
    write(full).refused(507, "memory_full");
    server.get(&format!("s{full}")).refused(404, "sketch_not_found");
    let [held, limit] = ["bytes", "limit_bytes"]
        .map(|name| server.metric(&format!("topkd_memory_{name}{{use=\"sketches\"}}")).unwrap());
    assert!((limit - 2e6..=limit).contains(&held), "{held} of {limit}");

    assert_eq!(server.get("s0/topk?k=1000").ok()["items"].as_array().unwrap().len(), 250);
    assert_eq!(server.delete("s0").status, 204);
    write(full).ok();
}

#[cfg(target_os = "linux")]
#[test]
fn the_process_stays_within_its_memory_under_a_flood() {
    const LIMIT_KIB: u64 = 96 << 10;
    let server = Server::durable(&["--max-memory", &format!("{LIMIT_KIB}KiB")]);
    let flood = |writer: usize| {
        let body = Value::from_iter((0..1000).map(|at| format!("{at:3000}"))).to_string();
        let send = |round| server.post(&format!("s{writer}-{round}/insert"), &body).status;
        (0..6).map(send).collect::<Vec<_>>()
    };
    let statuses: Vec<_> = std::thread::scope(|scope| {
        let writers: Vec<_> = (0..24).map(|at| scope.spawn(move || flood(at))).collect();
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    assert!(statuses.iter().all(|status| [200, 503, 507].contains(status)), "{statuses:?}");
    assert!(statuses.contains(&200) && statuses.iter().any(|&status| status != 200));
    assert!(server.peak_bytes() < LIMIT_KIB << 10, "{} bytes", server.peak_bytes());
}

#[test]
fn the_number_of_sketches_is_limited() {
    let server = Server::start(&["--max-sketches", "2"]);
    ["a", "b"].iter().for_each(|name| drop(server.put(name, "").ok()));
    server.put("c", "").refused(507, "too_many_sketches");
    server.post("c/insert", batch("x")).refused(507, "too_many_sketches");
    server.post("c/merge", r#"{"sources": ["a"]}"#).refused(507, "too_many_sketches");
    server.post("a/insert", batch("x")).ok();
    assert_eq!(server.delete("b").status, 204);
    server.put("c", "").ok();
}

#[test]
fn a_connection_too_many_is_told_to_retry_and_probes_still_pass() {
    let server = Server::start(&["--max-connections", "2"]);
    let held: Vec<_> = (0..2).map(|_| TcpStream::connect(server.address()).unwrap()).collect();
    server.get("/v1/sketches").refused(503, "overloaded");
    assert_eq!(server.get("/healthz").status, 200);
    drop(held);
    eventually("there is room", || Client::new(&server.url).get("/v1/sketches").status == 200);
}

#[test]
fn a_slow_client_is_cut_off() {
    let server = Server::start(&["--client-timeout", "100ms"]);
    let head = "POST /v1/sketches/s/insert HTTP/1.1\r\nHost: localhost\r\n";
    for unfinished in ["", head] {
        assert_eq!(stall(&server, unfinished), "");
    }
    let answer = stall(&server, &format!("{head}Content-Length: 5\r\n\r\n[1"));
    assert!(answer.starts_with("HTTP/1.1 408") && answer.contains("--client-timeout"), "{answer}");
}

#[test]
fn deep_nesting_is_rejected() {
    let server = Server::start(&[]);
    let deep = format!(r#"{{"a": 1, "b": {}}}"#, "[".repeat(100_000));
    let problem = server.post("s/insert?item_field=a", &deep).refused(400, "invalid_body");
    assert!(problem["detail"].as_str().unwrap().contains("64"), "{problem}");
    server
        .put("s", format!(r#"{{"window": {}}}"#, "[".repeat(100_000)))
        .refused(400, "invalid_spec");
}

#[test]
fn a_client_that_closes_its_sending_side_gets_its_answer() {
    let server = Server::durable(&[]);
    let mut socket = TcpStream::connect(server.address()).unwrap();
    socket
        .write_all(b"POST /v1/sketches/s/insert HTTP/1.1\r\nContent-Length: 3\r\n\r\n[1]")
        .unwrap();
    socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(std::io::read_to_string(socket).unwrap().starts_with("HTTP/1.1 200"));
}

#[test]
fn a_setting_that_would_be_ignored_stops_the_start() {
    for (toml, words) in
        [("nats_name = \"a\"", "needs --nats"), ("max_connections = 0", "at least 1")]
    {
        assert!(Server::try_with_config(toml, &[]).err().unwrap().contains(words));
    }
}

#[test]
fn an_oversized_chunked_body_that_was_invited_gets_its_413() {
    let server = Server::start(&["--max-body", "1KiB"]);
    let mut socket = TcpStream::connect(server.address()).unwrap();
    let head = "POST /v1/sketches/s/insert HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\
                Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n";
    socket.write_all(head.as_bytes()).unwrap();
    let mut invitation = [0; "HTTP/1.1 100 Continue\r\n\r\n".len()];
    socket.read_exact(&mut invitation).unwrap();
    let chunk = format!("10000\r\n{}\r\n", " ".repeat(0x10000));
    (0..200).for_each(|_| socket.write_all(chunk.as_bytes()).unwrap());
    socket.write_all(b"0\r\n\r\n").unwrap();
    assert!(std::io::read_to_string(socket).unwrap().starts_with("HTTP/1.1 413"));
}
