//! `Idempotency-Key` on every write.

use std::io::Write;
use std::net::TcpStream;

use crate::support::{Server, batch};

#[test]
fn a_repeat_is_told_the_first_outcome_even_after_a_crash() {
    let mut server = Server::durable(&[]);
    let send =
        |server: &Server, path, body: &str| server.with("idempotency-key", "k").post(path, body);
    send(&server, "s/insert", "[0.5]").refused(400, "invalid_body");
    assert_eq!(send(&server, "s/insert", r#"["a", "b"]"#).ok()["duplicate"], false);
    assert_eq!(send(&server, "other/insert", r#"["a"]"#).ok()["duplicate"], false);
    for _ in 0..2 {
        let repeat = send(&server, "s/events", &batch("a b")).ok();
        assert_eq!((&repeat["duplicate"], &repeat["accepted"]), (&true.into(), &2.into()));
        send(&server, "s/insert", r#"["a"]"#).refused(409, "idempotency_key_reused");
        send(&server, "s/delete", r#"["a", "b"]"#).refused(409, "idempotency_key_reused");
        server.kill();
        server = server.try_again().unwrap();
    }
    assert_eq!(server.get("s/topk").counts(), "a:1 b:1");
    let long = server.with("idempotency-key", &"k".repeat(256));
    long.post("s/insert", "[]").refused(400, "invalid_parameter");
}

#[test]
fn merges_imports_resets_and_drops_happen_once() {
    let server = Server::durable(&[]);
    let keyed = |key| server.with("idempotency-key", key);
    server.post("source/insert", batch("a:2")).ok();
    let export = server.get("source/export").body;
    for duplicate in [false, true] {
        assert_eq!(keyed("r").post("source/reset", "").ok()["duplicate"], duplicate);
        server.post("source/insert", batch("a:2")).ok();
    }
    for duplicate in [false, true] {
        let merged = keyed("m").post("t/merge", r#"{"sources": ["source"]}"#);
        assert_eq!(merged.ok()["duplicate"], duplicate);
        assert_eq!(keyed("i").post("t/import", &export).ok()["duplicate"], duplicate);
        let dropped = keyed("d").delete("source");
        assert_eq!(
            (dropped.status, dropped.headers.contains_key("idempotent-replayed")),
            (204, duplicate)
        );
    }
    assert_eq!(server.get("t/topk").counts(), "a:6");
}

#[test]
fn of_copies_that_arrive_at_once_one_is_applied() {
    for server in [Server::start(&[]), Server::durable(&[])] {
        let first_copies = |_| {
            let send = |key: usize| {
                server.with("idempotency-key", &key.to_string()).post("s/insert", batch("a"))
            };
            (0..100).filter(|&key| send(key).ok()["duplicate"] == false).count()
        };
        let applied: usize = std::thread::scope(|scope| {
            let writers: Vec<_> = (0..6).map(|at| scope.spawn(move || first_copies(at))).collect();
            writers.into_iter().map(|writer| writer.join().unwrap()).sum()
        });
        assert_eq!((applied, server.get("s/topk").counts()), (100, "a:100".into()));
    }
}

#[test]
fn a_client_that_hangs_up_at_any_byte_can_retry() {
    let server = Server::durable(&[]);
    let body = r#"["a", "b"]"#;
    for sent in 0..=body.len() {
        let mut socket = TcpStream::connect(server.address()).unwrap();
        let head =
            format!("Host: localhost\r\nIdempotency-Key: {sent}\r\nContent-Length: {}", body.len());
        write!(socket, "POST /v1/sketches/s/insert HTTP/1.1\r\n{head}\r\n\r\n{}", &body[..sent])
            .unwrap();
        drop(socket);
        server.with("idempotency-key", &sent.to_string()).post("s/insert", body).ok();
    }
    assert_eq!(server.get("s/topk").counts(), "a:11 b:11");
}
