//! `Topkd-Generation`, `if_generation` and `Topkd-Time`.

use serde_json::json;

use crate::support::{Client, Reply, Server, batch};

fn number(reply: &Reply, header: &str) -> i64 {
    reply.headers[header].to_str().unwrap().parse().unwrap()
}

pub fn generation(server: &Client, name: &str) -> i64 {
    number(&server.post(&format!("{name}/events"), "[]"), "topkd-generation")
}

fn insert_if(server: &Client, generation: i64) -> Reply {
    server.post(&format!("a:b/insert?if_generation=a:b:{generation}"), batch("x"))
}

#[test]
fn a_generation_ends_with_its_counts_and_only_then() {
    let mut server = Server::durable(&[]);
    let first = number(&server.put("a:b", "{}"), "topkd-generation");
    insert_if(&server, first).ok();
    server.patch("a:b", r#"{"capacity": 64}"#).ok();
    server.post("a:b/import", server.get("a:b/export").body).ok();
    server.kill();
    let mut server = server.try_again().unwrap();
    insert_if(&server, first).ok();
    assert!(server.terminate().success());
    let server = server.try_again().unwrap();
    insert_if(&server, first).ok();
    assert_eq!(server.get("a:b/topk").counts(), "x:4");

    let backup = server.get("a:b/backup").body;
    let losses: [&dyn Fn() -> Reply; 4] = [
        &|| server.post("a:b/reset", ""),
        &|| server.put("a:b?replace=true", "{}"),
        &|| server.post("a:b/restore?replace=true", &backup),
        &|| server.delete("a:b"),
    ];
    for lose in losses {
        let before = generation(&server, "a:b");
        assert!(lose().status < 300);
        insert_if(&server, before).refused(409, "sketch_changed");
    }
    server.get("a:b").refused(404, "sketch_not_found");
}

#[test]
fn a_changed_sketch_holds_up_no_other_and_a_repeat_stays_a_duplicate() {
    let server = Server::start(&[]);
    let [a, b] = ["a", "b"].map(|name| generation(&server, name));
    let path = format!("/v1/events?if_generation=a:{a}&if_generation=b:{b}");
    let body = r#"[{"sketch": "a", "item": "x"}, {"sketch": "b", "item": "x"}]"#;
    let send = |sequence| server.with("topkd-sequence", sequence).post(&path, body).ok();
    assert_eq!(send("p:1")["accepted"], 2);
    server.post("a/reset", "").ok();
    assert_eq!(send("p:1")["duplicate"], true);
    assert_eq!(send("p:2")["refused"], json!(["a"]));
    assert_eq!([server.get("a/topk").counts(), server.get("b/topk").counts()], ["", "x:2"]);
    for bad in ["a", "a:", "a:-1", "a:x"] {
        server
            .post(&format!("a/events?if_generation={bad}"), "[]")
            .refused(400, "invalid_parameter");
    }
}

#[test]
fn a_write_tells_the_servers_time() {
    let server = Server::start(&[]);
    let before = jiff::Timestamp::now().as_millisecond();
    let time = number(&server.post("/v1/events", "[]"), "topkd-time");
    assert!((before..=jiff::Timestamp::now().as_millisecond()).contains(&time));
}
