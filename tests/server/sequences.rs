//! `Topkd-Sequence`, and the retention of idempotency keys.

use serde_json::json;

use crate::support::{Client, Server, batch, eventually};

fn is_duplicate(server: &Client, sequence: &str, name: &str) -> bool {
    server.with("topkd-sequence", sequence).post(&format!("{name}/insert"), batch("a")).ok()["duplicate"]
        == true
}

#[test]
fn a_number_at_or_below_the_highest_is_a_duplicate_for_good() {
    let mut server = Server::durable(&[]);
    let sent = ["p:0", "p:0", "p:7", "p:3", "host:1:7", "p:18446744073709551615"];
    assert_eq!(
        sent.map(|it| is_duplicate(&server, it, "s")),
        [false, true, false, true, false, false]
    );
    assert!(!is_duplicate(&server, "p:0", "other"));
    server.with("topkd-sequence", "q:1").post("s/insert", "[true]").refused(400, "invalid_body");
    assert!(!is_duplicate(&server, "q:1", "s"));
    server.kill();
    let mut server = server.try_again().unwrap();
    assert!(server.terminate().success());
    let server = server.try_again().unwrap();
    server.post("copy/restore", server.get("s/backup").body).ok();
    for name in ["s", "copy"] {
        assert!(["p:9", "q:1", "host:1:7"].iter().all(|it| is_duplicate(&server, it, name)));
        let described = server.get(name).ok();
        assert_eq!((&described["total"], &described["producers"]), (&json!(5), &json!(3)));
    }
}

#[test]
fn sequences_outlive_a_reset_and_a_retried_drop_spares_the_next_sketch() {
    let server = Server::start(&[]);
    assert!(!is_duplicate(&server, "p:1", "s"));
    server.post("s/reset", "").ok();
    assert!(is_duplicate(&server, "p:1", "s"));
    let drop_it = || server.with("topkd-sequence", "admin:1").delete("s").status;
    assert_eq!(drop_it(), 204);
    assert!(!is_duplicate(&server, "p:1", "s"));
    assert_eq!((drop_it(), server.get("s/topk").counts().as_str()), (204, "a:1"));
}

#[test]
fn a_malformed_sequence_is_rejected() {
    let server = Server::start(&[]);
    for sequence in [
        "p",
        ":1",
        "p:",
        "p:-1",
        "p:+1",
        "p:1.0",
        "p:18446744073709551616",
        &format!("{}:1", "p".repeat(201)),
    ] {
        server
            .with("topkd-sequence", sequence)
            .post("s/insert", batch("a"))
            .refused(400, "invalid_parameter");
    }
}

#[test]
fn keys_are_shown_and_expire_after_their_retention() {
    let mut server = Server::durable(&["--key-horizon", "2s"]);
    let write =
        |server: &Server| server.with("idempotency-key", "k").post("s/insert", batch("a")).ok();
    write(&server);
    let described = server.with("idempotency-key", "l").put("s", "").ok();
    assert!(
        described["idempotency_keys"] == 1 && described["retry_memory_bytes"].as_u64() > Some(48),
        "{described}"
    );
    server.kill();
    let server = server.try_again().unwrap();
    eventually("the key is gone", || server.get("s").ok().get("idempotency_keys").is_none());
    assert_eq!(write(&server)["duplicate"], false);
}
