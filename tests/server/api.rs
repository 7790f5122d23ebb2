//! The routes, one promise at a time.

use serde_json::json;

use crate::support::{Server, batch};

#[test]
fn a_sketch_is_created_described_reset_and_dropped() {
    let server = Server::start(&[]);
    server.get("s").refused(404, "sketch_not_found");
    assert_eq!(server.put("s", r#"{"capacity": 10}"#).status, 201);
    assert_eq!(server.put("s", r#"{"capacity": 10, "algorithm": "filtered"}"#).status, 200);
    server.put("s", "{}").refused(409, "sketch_exists");
    server.post("s/events", batch("a:5 ghost:-3 a:-1")).ok();

    let described = server.get("s").ok();
    for (field, value) in [("inserted", 5), ("total", 4), ("excess_deletes", 3), ("max_error", 0)] {
        assert_eq!(described[field], value, "{field}");
    }
    assert_eq!((&described["name"], &described["spec"]["capacity"]), (&json!("s"), &json!(10)));
    assert_eq!(server.put("s", described["spec"].to_string()).status, 200);

    let reset = server.post("s/reset", "").ok();
    assert_eq!((&reset["total"], &reset["spec"]), (&json!(0), &described["spec"]));
    assert_eq!(server.delete("s").status, 204);
    server.delete("s").refused(404, "sketch_not_found");
    server.post("s/reset", "").refused(404, "sketch_not_found");
}

#[test]
fn a_first_write_creates_the_sketch_and_reads_see_it() {
    let server = Server::start(&[]);
    let written =
        server.post("s/insert", r#"["p", "q", 42, "42", {"item": "p", "weight": 3.0}]"#).ok();
    assert_eq!(written, json!({"accepted": 5, "skipped": 0, "late": 0, "duplicate": false}));
    server.post("s/delete", r#"{"items": ["p"]}"#).ok();
    assert_eq!(
        server.get("s/topk?k=1").ok(),
        json!({"items": [{"item": "p", "count": 3, "lower": 3, "upper": 3, "guaranteed": true}],
            "total": 6, "max_error": 0, "exact": true})
    );
    assert_eq!(server.get("s/topk").counts(), "p:3 42:2 q:1");
    assert_eq!(server.get("s/query?item=q&item=&item=a+b%2B&item=q").counts(), "q:1 :0 a b+:0 q:1");
    assert_eq!(server.post("s/query", r#"[42, "p"]"#).counts(), "42:2 p:3");
    assert_eq!(server.get("s/heavy-hitters?min_count=2").counts(), "p:3 42:2");
    let heavy = server.get("s/heavy-hitters?phi=0.5&mode=no_false_positives");
    assert_eq!(
        (heavy.counts(), &heavy.ok()["threshold"], &heavy.ok()["complete"]),
        ("p:3".into(), &json!(3), &json!(true))
    );
    assert_eq!(server.put("s", "").status, 200);
}

#[test]
fn a_rejected_batch_changes_and_creates_nothing_and_names_its_entry() {
    let server = Server::start(&[]);
    for weight in ["0.5", "1e400", "\"NaN\"", "null", "-1"] {
        let body = format!(r#"["a", {{"item": "b", "weight": {weight}}}]"#);
        assert_eq!(server.post("s/insert", body).refused(400, "invalid_body")["index"], 1);
    }
    let long = server
        .with("content-type", "text/plain")
        .post("s/insert", format!("a\n{}", "x".repeat(4097)));
    assert_eq!(long.refused(413, "item_too_long")["line"], 2);
    server.post("s/insert", batch("a:9223372036854775807 b:1")).refused(400, "count_overflow");
    server.get("s").refused(404, "sketch_not_found");

    server.put("s", r#"{"algorithm": "space-saving"}"#).ok();
    let lines = server.with("content-type", "application/x-ndjson");
    let refused = lines.post("s/events", "\"a\"\n\n{\"item\": \"a\", \"op\": \"delete\"}\n");
    assert_eq!(refused.refused(400, "invalid_body")["line"], 3);
    assert_eq!(server.get("s").ok()["inserted"], 0);
}

#[test]
fn counts_pass_32_bits_and_stop_at_63() {
    let server = Server::start(&[]);
    server.post("s/insert", batch("a:4294967295 a:1")).ok();
    server.post("s/insert", batch("b:1 a:9223372036854775807")).refused(400, "count_overflow");
    assert_eq!(server.get("s/topk").counts(), "a:4294967296");
}

#[test]
fn mistakes_are_problems_that_name_their_cause() {
    let server = Server::start(&["--max-body", "1KiB"]);
    server.put("s", "").ok();
    let cases = [
        (server.get("/nowhere"), 404, "route_not_found", "/nowhere"),
        (server.get("s/insert"), 405, "method_not_allowed", "GET"),
        (server.put("_s", ""), 400, "invalid_name", "_s"),
        (server.put(&"n".repeat(201), ""), 400, "invalid_name", "200"),
        (server.put("a%2Fb", ""), 400, "invalid_name", "a/b"),
        (server.put("t", r#"{"capacty": 5}"#), 400, "invalid_spec", "capacty"),
        (server.put("t", r#"{"capacity": -1}"#), 400, "invalid_spec", "capacity"),
        (server.put("t", r#"{"capacity": 4294967295}"#), 400, "invalid_spec", "capacity"),
        (server.put("t", r#"{"epsilon": 1e-300}"#), 400, "invalid_spec", "epsilon"),
        (server.put("t", "[]"), 400, "invalid_spec", "object"),
        (server.get("s/topk?kk=1"), 400, "invalid_parameter", "kk"),
        (server.get("s/topk?k=1&k=2"), 400, "invalid_parameter", "once"),
        (server.get("s/topk?k=ten"), 400, "invalid_parameter", "ten"),
        (server.get("s/topk?rank=best"), 400, "invalid_parameter", "lower"),
        (server.get("s/topk?last=5m"), 400, "invalid_parameter", "window"),
        (server.get("s?verbose"), 400, "invalid_parameter", "verbose"),
        (server.get("s/query"), 400, "invalid_parameter", "item"),
        (server.get("s/query?item=%FF"), 400, "invalid_parameter", "UTF-8"),
        (server.get("s/heavy-hitters"), 400, "invalid_parameter", "phi"),
        (server.get("s/heavy-hitters?phi=NaN"), 400, "invalid_parameter", "phi"),
        (server.get("/v1/topk"), 400, "invalid_parameter", "prefix"),
        (server.get("/v1/sketches?limit=0"), 400, "invalid_parameter", "limit"),
        (server.post("s/insert?item=a", "[]"), 400, "invalid_parameter", "item"),
        (server.post("s/insert", vec![b' '; 4 << 20]), 413, "body_too_large", "--max-body"),
        (
            server.with("content-type", "image/png").post("s/insert", "[]"),
            415,
            "unsupported_media_type",
            "image/png",
        ),
        (
            server.with("content-encoding", "br").post("s/insert", "[]"),
            415,
            "unsupported_media_type",
            "br",
        ),
    ];
    for (reply, status, code, cause) in cases {
        let problem = reply.refused(status, code);
        assert!(problem["detail"].as_str().unwrap().contains(cause), "{problem}");
    }
    assert_eq!(server.get("s/insert").headers["allow"], "POST");
    assert_eq!(server.get("/v1/sketches").ok()["sketches"].as_array().unwrap().len(), 1);
}

#[test]
fn listing_pages_through_names_in_order() {
    let server = Server::start(&[]);
    let names: Vec<_> = (0..600).map(|number| format!("t:{number:03}")).collect();
    for name in names.iter().rev().map(String::as_str).chain(["a", "u"]) {
        server.put(name, "").ok();
    }
    let (mut listed, mut after) = (Vec::new(), Some(String::new()));
    while let Some(last) = after {
        let page = server.get(&format!("/v1/sketches?prefix=t%3A&limit=300&after={last}")).ok();
        assert!(page["sketches"][299].is_object());
        listed.extend(
            page["sketches"].as_array().unwrap().iter().map(|sketch| sketch["name"].clone()),
        );
        after = page["next"].as_str().map(String::from);
    }
    assert_eq!(listed, names);
}

#[test]
fn a_plan_creates_nothing_and_a_sketch_reports_outgrowing_it() {
    let server = Server::start(&[]);
    let spec = r#"{"algorithm": "integrated", "epsilon": 0.25, "alpha": 2}"#;
    assert_eq!(server.post("/v1/plan", spec).ok()["counters"], 8);
    assert_eq!(server.get("/v1/sketches").ok(), json!({"sketches": [], "next": null}));
    server.put("s", spec).ok();
    server.post("s/insert", batch("a:9 b:9 c:9 d:9 e:9 f:9 g:9 h:9 i:9")).ok();
    assert_eq!(server.metric(r#"topkd_sketch_guarantee_holds{sketch="s"}"#), Some(1.0));
    server.post("s/delete", batch("a:9 b:9 c:9 d:9 e:9 f:9 g:9 h:9")).ok();
    assert_eq!(server.metric(r#"topkd_sketch_guarantee_holds{sketch="s"}"#), Some(0.0));
    assert_eq!(server.metric(r#"topkd_sketch_observed_alpha{sketch="s"}"#), Some(9.0));
}

#[test]
fn readers_never_see_half_a_batch_and_no_event_is_lost() {
    const WRITERS: usize = 4;
    const BATCHES: usize = 150;
    let body = batch(&"a:3 b:2 a:-1 ".repeat(20));
    for server in [Server::start(&[]), Server::durable(&[])] {
        server.put("s", "").ok();
        std::thread::scope(|scope| {
            let write = || (0..BATCHES).for_each(|_| drop(server.post("s/events", &body).ok()));
            let writers: Vec<_> = (0..WRITERS).map(|_| scope.spawn(write)).collect();
            while !writers.iter().all(|writer| writer.is_finished()) {
                let answer = server.get("s/query?item=a&item=b").ok();
                let [a, b] = [0, 1].map(|row| answer["items"][row]["count"].as_u64().unwrap());
                assert_eq!((a % 40, b, answer["total"].as_u64()), (0, a, Some(2 * a)));
            }
        });
        let each = 40 * WRITERS * BATCHES;
        assert_eq!(server.get("s/topk").counts(), format!("a:{each} b:{each}"));
    }
}
