//! Merges, exports, imports, and reads across sketches.

use serde_json::json;
use topkd::sketch::{Batch, Clock, Sketch, Spec, WindowSpec};

use crate::support::{Client, Reply, Server, batch};

fn merge(client: &Client, target: &str, sources: &[&str]) -> Reply {
    client.post(&format!("{target}/merge"), json!({"sources": sources}).to_string())
}

#[test]
fn more_than_each_parts_top_is_added_up() {
    let server = Server::start(&[]);
    server.put("p.a", r#"{"capacity": 7}"#).ok();
    server.post("p.a/insert", batch("x:5 z:4")).ok();
    server.post("p.b/insert", batch("y:5 z:4")).ok();
    server.post("q/insert", batch("x:100")).ok();
    assert_eq!(merge(&server, "sum", &["p.a", "p.b"]).ok()["spec"]["capacity"], 7);
    for path in
        ["sum/topk?k=1", "/v1/topk?k=1&prefix=p.", "/v1/topk?k=1&sketch=p.a&sketch=p.b&sketch=p.a"]
    {
        assert_eq!(server.get(path).counts(), "z:8", "{path}");
    }
    assert_eq!(server.get("/v1/query?prefix=p.&item=y&item=w").counts(), "y:5 w:0");
    assert_eq!(server.post("/v1/query?prefix=", r#"["x"]"#).counts(), "x:110");
    assert_eq!(server.get("/v1/heavy-hitters?prefix=p.&phi=0.4").counts(), "z:8");
    assert_eq!(server.get("/v1/topk?prefix=none").counts(), "");
    server.get("/v1/topk?sketch=q&sketch=none").refused(404, "sketch_not_found");
}

#[test]
fn a_rejected_merge_leaves_the_target_untouched() {
    let server = Server::start(&[]);
    for name in ["a", "b"] {
        server.post(&format!("{name}/insert"), batch("a:9223372036854775807")).ok();
    }
    server.put("empty", "").ok();
    server.put("double", r#"{"algorithm": "double"}"#).ok();
    server.put("window", r#"{"window": {"span": "1h"}}"#).ok();
    let before = server.get("a/export").body;
    merge(&server, "a", &["empty", "b"]).refused(400, "count_overflow");
    merge(&server, "a", &[]).refused(400, "invalid_body");
    merge(&server, "a", &["empty", "missing"]).refused(404, "sketch_not_found");
    merge(&server, "a", &["empty", "a"]).refused(400, "invalid_body");
    for (source, why) in [("double", "algorithms differ"), ("window", "window")] {
        let problem = merge(&server, "a", &[source]).refused(409, "cannot_merge");
        assert!(problem["detail"].as_str().unwrap().contains(why), "{problem}");
    }
    assert_eq!(server.get("a/export").body, before);
    merge(&server, "new", &["a", "b"]).refused(400, "count_overflow");
    server.get("new").refused(404, "sketch_not_found");
    assert_eq!(merge(&server, "new", &["empty"]).ok()["total"], 0);
}

#[test]
fn two_sketches_merge_into_each_other_at_once() {
    let server = Server::durable(&[]);
    ["a", "b"]
        .iter()
        .for_each(|name| drop(server.post(&format!("{name}/insert"), batch(name)).ok()));
    std::thread::scope(|scope| {
        for (target, source) in [("a", "b"), ("b", "a")] {
            let server = &server;
            scope.spawn(move || (0..20).for_each(|_| drop(merge(server, target, &[source]).ok())));
        }
    });
    assert!(server.get("a").ok()["total"].as_u64() > Some(20));
}

#[test]
fn an_export_creates_a_copy_or_adds_to_one_and_a_cut_one_does_nothing() {
    let (source, target) = (Server::start(&[]), Server::start(&[]));
    source.put("s", r#"{"algorithm": "double", "capacity": 2}"#).ok();
    source.post("s/events", batch("a:9 b:4 c:1 a:-2")).ok();
    let export = source.get("s/export").body;
    for cut in [0, 1, export.len() / 2, export.len() - 1] {
        target.post("s/import", &export[..cut]).refused(400, "invalid_export");
    }
    target.get("s").refused(404, "sketch_not_found");
    assert_eq!(target.post("s/import", &export).ok()["created"], true);
    assert_eq!(target.get("s/topk").body, source.get("s/topk").body);
    target.post("s/import", &export).ok();
    assert_eq!(target.get("s/topk?k=1").counts(), "a:14");
}

#[test]
fn a_window_from_the_future_cannot_expire_the_targets_panes() {
    let server = Server::start(&[]);
    server.put("s", r#"{"window": {"span": "1h", "step": "1m"}}"#).ok();
    server.post("s/insert", batch("a")).ok();
    let window = WindowSpec::new("1h", "1m", Clock::Server).unwrap();
    let mut ahead = Sketch::new(&Spec::default().with_window(window)).unwrap();
    ahead.apply(&Batch::new(), jiff::Timestamp::now().as_millisecond() + 86_400_000).unwrap();
    server.post("s/import", ahead.export()).refused(400, "invalid_export");
    assert_eq!(server.get("s/topk").counts(), "a:1");
}
