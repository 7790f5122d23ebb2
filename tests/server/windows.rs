//! Windows on the events' own clock, templates, and ttl.

use serde_json::{Value, json};

use crate::support::{Server, batch, eventually};

const WINDOW: &str = r#"{"window": {"span": "10m", "step": "1m", "clock": "event"}}"#;

/// Events of an item, a weight and a minute past 10:00.
fn timed(events: &[(&str, i64, u32)]) -> String {
    let entry = |&(item, weight, minute): &(&str, i64, u32)| json!({"item": item, "weight": weight, "time": format!("2026-01-05T10:{minute:02}:30Z")});
    Value::from_iter(events.iter().map(entry)).to_string()
}

#[test]
fn every_read_takes_a_range_before_and_after_a_merge_an_import_and_a_crash() {
    let mut server = Server::durable(&[]);
    ["w.a", "w.b"].iter().for_each(|name| drop(server.put(name, WINDOW).ok()));
    server.post("w.a/events", timed(&[("old", 9, 12), ("new", 5, 20), ("old", -2, 19)])).ok();
    let written = server.post("w.b/events", timed(&[("new", 1, 20), ("late", 1, 5)])).ok();
    assert_eq!((&written["accepted"], &written["late"]), (&json!(1), &json!(1)));
    server.post("merged/merge", r#"{"sources": ["w.a", "w.b"]}"#).ok();
    server.post("imported/import", server.get("merged/export").body).ok();
    server.kill();
    let server = server.try_again().unwrap();

    for route in ["/v1/sketches/merged/{}?", "/v1/sketches/imported/{}?", "/v1/{}?prefix=w.&"] {
        let read = |what: &str, query: &str| server.get(&(route.replace("{}", what) + query));
        assert_eq!(read("topk", "").counts(), "old:7 new:6");
        assert_eq!(read("topk", "last=2m").counts(), "new:6");
        assert_eq!(read("heavy-hitters", "last=2m&phi=0.5").counts(), "new:6");
        let early = read("query", "item=old&from=2026-01-05T10:12:10Z&to=1767607990");
        assert_eq!(early.counts(), "old:9");
        let covered = [&early.ok()["from"], &early.ok()["to"]].map(ToString::to_string).join(" ");
        assert_eq!(covered, r#""2026-01-05T10:12:00Z" "2026-01-05T10:14:00Z""#);
    }
}

#[test]
fn trending_lists_what_rose() {
    let server = Server::start(&[]);
    server.put("s", WINDOW).ok();
    let events = [("flat", 50, 17), ("up", 2, 18), ("flat", 50, 19), ("up", 9, 20)];
    server.post("s/events", timed(&events)).ok();
    assert_eq!(
        server.get("s/trending?last=2m").ok()["items"],
        json!([{"item": "up", "change": 7, "lower": 7, "upper": 7, "current": 9, "previous": 2}])
    );
    server.get("s/trending?last=8m").refused(400, "invalid_parameter");
}

#[test]
fn wrong_times_and_algorithms_are_rejected_by_name() {
    let server = Server::start(&[]);
    server.put("s", WINDOW).ok();
    for (time, cause) in [("1767607200000", "milliseconds"), (r#""2999-01-01T00:00:00Z""#, "ahead")]
    {
        let refused = server.post("s/insert", format!(r#"["a", {{"item": "b", "time": {time}}}]"#));
        let problem = refused.refused(400, "invalid_body");
        assert!(
            problem["detail"].as_str().unwrap().contains(cause) && problem["index"] == 1,
            "{problem}"
        );
    }
    let unfit = server.put("t", r#"{"algorithm": "count-min", "window": {"span": "1h"}}"#);
    assert!(unfit.refused(400, "invalid_spec")["detail"].as_str().unwrap().contains("count-min"));
}

#[test]
fn a_tenants_sketch_comes_from_its_template_and_goes_by_itself() {
    let mut server = Server::with_config(
        r#"
        defaults = { capacity = 5 }
        templates = [
            { match = "tenant.brief*", spec = { ttl = "1ms", metrics = {} } },
            { match = "tenant.*", spec = { capacity = 7 } },
        ]"#,
    );
    for name in ["tenant.brief", "tenant.a", "other"] {
        server.post(&format!("{name}/insert"), batch("a")).ok();
    }
    assert_eq!(
        ["tenant.a", "other"].map(|name| server.get(name).ok()["spec"]["capacity"].clone()),
        [7, 5]
    );
    eventually("the sketch goes", || server.metric("topkd_sketches") == Some(2.0));
    assert!(!server.get("/metrics").text().contains("tenant.brief"));
    server.kill();
    server.try_again().unwrap().get("tenant.brief").refused(404, "sketch_not_found");
}

#[test]
fn without_auto_create_a_sketch_must_be_put_first() {
    let server = Server::with_config("auto_create = false");
    server.post("s/insert", batch("a")).refused(404, "sketch_not_found");
    server.put("s", "").ok();
    server.post("s/insert", batch("a")).ok();
}
