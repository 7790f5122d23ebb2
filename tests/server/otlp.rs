//! OTLP's JSON, its partial successes and its refusals. The end-to-end tests run the real SDKs.

use serde_json::{Value, json};

use crate::support::Server;

fn export(spans: Value) -> String {
    let resource =
        json!({"attributes": [{"key": "service.name", "value": {"stringValue": "shop"}}]});
    json!({"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": spans}]}]}).to_string()
}

fn span(name: &str, kind: u8, status: u8, age_seconds: i64) -> Value {
    let end = (jiff::Timestamp::now().as_second() - age_seconds) * 1_000_000_000;
    json!({
        "traceId": "5b8efff798038103d269b633813fc60c", "spanId": "eee19b7ec3c1b174", "name": name, "kind": kind,
        "startTimeUnixNano": (end - 12_600_000).to_string(), "endTimeUnixNano": end, "status": {"code": status},
        "attributes": [{"key": "http.response.status_code", "value": {"intValue": "503"}}], "fieldOfTheFuture": 1,
    })
}

/// A protobuf field that holds text or a message.
fn field(number: u32, bytes: &[u8]) -> Vec<u8> {
    let mut field = Vec::new();
    prost::encoding::bytes::encode(number, &bytes.to_vec(), &mut field);
    field
}

#[test]
fn server_spans_fill_three_windows_and_the_rest_is_reported() {
    let server = Server::start(&[]);
    let sender = server.with("content-type", "application/json");
    let body =
        export(json!([span("GET /a", 2, 0, 0), span("GET /a", 2, 2, 0), span("SELECT", 3, 2, 0)]));
    (0..2).for_each(|_| assert_eq!(sender.post("/v1/traces", &body).ok(), json!({})));
    for (list, counts) in
        [("requests", "GET /a:2"), ("errors", "GET /a:1"), ("time_ms", "GET /a:26")]
    {
        assert_eq!(server.get(&format!("otel.{list}.shop/topk?last=5m")).counts(), counts);
    }
    let body = export(json!([span("old", 2, 2, 7200), {"name": 5}, span("new", 2, 0, 0)]));
    assert_eq!(sender.post("/v1/traces", body).ok()["partialSuccess"]["rejectedSpans"], "2");

    for body in ["[", r#"{"resource_spans": []}"#] {
        let refusal = sender.post("/v1/traces", body);
        assert!(
            refusal.status == 400
                && refusal.text().starts_with(r#"{"code":3,"message":"this is not OTLP"#)
        );
    }
    assert_eq!(
        server.with("content-type", "application/x-protobuf").post("/v1/logs", b"\x0a\x7f").status,
        400
    );
}

#[test]
fn of_all_kinds_of_span_only_a_servers_and_a_consumers_are_counted() {
    let server = Server::start(&[]);
    let spans = (0..7).map(|kind| span(&format!("kind{kind}"), kind, 2, 0));
    let sender = server.with("content-type", "application/json");
    assert_eq!(sender.post("/v1/traces", export(spans.collect())).ok(), json!({}));
    for (list, weight) in [("requests", 1), ("errors", 1), ("time_ms", 13)] {
        let counts = server.get(&format!("otel.{list}.shop/topk")).counts();
        assert_eq!(counts, format!("kind2:{weight} kind5:{weight}"));
    }
}

#[test]
fn a_configured_feed_replaces_the_usual_one() {
    let server = Server::with_config(
        r#"feeds = [{ name = "otlp.traces", counts = [{ sketch = "slow", item = "{service.name} {name} {status}",
            weight_field = "duration_ms", where = ["http.response.status_code>=500", "duration_ms>12.5"] }] }]"#
            .replace('\n', "")
            .as_str(),
    );
    server
        .with("content-type", "application/json")
        .post("/v1/traces", export(json!([span("a", 3, 1, 0)])))
        .ok();
    assert_eq!(server.get("/v1/topk?prefix=").counts(), "shop a ok:13");
}

#[test]
fn every_form_that_protobufs_json_allows_is_read() {
    let server = Server::start(&[]);
    let values = json!([{"arrayValue": {}}, {"kvlistValue": {}}, {"doubleValue": "NaN"}, {}, null]);
    let attributes = values.as_array().unwrap().iter().map(|it| json!({"key": "k", "value": it}));
    let attributes: Vec<_> = attributes.collect();
    let record =
        json!({"traceId": null, "body": {"stringValue": "hello"}, "attributes": attributes});
    let scopes =
        json!([{"scope": {"attributes": attributes}, "logRecords": [record, {"body": {}}]}]);
    let body =
        json!({"resourceLogs": [{"resource": {"attributes": attributes}, "scopeLogs": scopes}]});
    let sender = server.with("content-type", "application/json");
    assert_eq!(sender.post("/v1/logs", body.to_string()).ok(), json!({}));
    assert_eq!(server.get("otel.logs.unknown_service/topk").counts(), "(no text):1 hello:1");
    assert_eq!(sender.post("/v1/traces", body.to_string()).status, 400);
}

#[test]
fn the_largest_export_of_the_collectors_recipe_is_taken() {
    let recipes = include_str!("../../docs/recipes.md");
    let batch = recipes.lines().find(|line| line.contains("batch: { sizer: bytes,")).unwrap();
    let max_size = batch.split_once("max_size: ").unwrap().1.split(',').next().unwrap();
    let record = field(2, &field(5, &field(1, &[b'x'; 8000])));
    let records = max_size.parse::<usize>().unwrap().div_ceil(record.len());
    let server = Server::start(&[]);
    let sender = server.with("content-type", "application/x-protobuf");
    let reply = sender.post("/v1/logs", field(1, &field(2, &record.repeat(records))));
    assert_eq!((reply.status, reply.text()), (200, String::new()));
    assert_eq!(server.get("otel.logs.unknown_service").ok()["total"], records);
}

#[test]
fn metrics_need_a_token_that_may_write_and_are_counted_and_discarded() {
    let server = Server::with_config(
        r#"tokens = [{secret = "w", scope = "write"}, {secret = "r", scope = "read"}]"#,
    );
    let [writer, reader] =
        ["w", "r"].map(|it| server.with("authorization", &format!("Bearer {it}")));
    for (media_type, body, answer) in [
        ("application/json", r#"{"resourceMetrics": [{}]}"#, "{}"),
        ("application/x-protobuf", "\n\0", ""),
    ] {
        let [anonymous, read, written] = [&server.client, &reader, &writer]
            .map(|client| client.with("content-type", media_type).post("/v1/metrics", body));
        assert_eq!([anonymous.status, read.status, written.status], [401, 403, 200]);
        assert_eq!(written.headers["content-type"], media_type);
        assert_eq!(written.text().trim(), answer);
    }
    assert_eq!(reader.metric("topkd_otlp_metrics_discarded_total"), Some(2.0));
    assert_eq!(reader.get("/v1/sketches").ok()["sketches"], json!([]));
}

/// Counts each text that a record has in a sketch of its own. Every sketch's name has the service.
const EVERY_TEXT: &str = r#"
[[feeds]]
name = "otlp.traces"
counts = [
    { sketch = "{service.name}.own", item = "{name} {status.message} {kind}" },
    { sketch = "{service.name}.attributes", item = "{r} {scope.name} {s} {a} {n.0.k}" },
    { sketch = "{service.name}.bad", item = "{bad}" },
]
[[feeds]]
name = "otlp.logs"
counts = [
    { sketch = "{service.name}.own", item = "{body} {severity} {event_name}" },
    { sketch = "{service.name}.attributes", item = "{r} {scope.name} {s} {a} {n.0.k}" },
    { sketch = "{service.name}.bad", item = "{bad}" },
]"#;

/// Checks the counts after an export with one record of the service `shop`, and one of a service
/// whose name is not text. The attribute `bad` is not text either.
fn assert_only_bad_text_was_skipped(server: &Server, own: &str) {
    assert_eq!(server.get("shop.own/topk").counts(), format!("{own}:1"));
    assert_eq!(server.get("shop.attributes/topk").counts(), "1 2 3 4 5:1");
    assert_eq!(server.get("/v1/sketches").ok()["sketches"].as_array().unwrap().len(), 2);
    assert_eq!(server.metric(r#"topkd_records_skipped_total{reason="bad_encoding"}"#), Some(2.0));
}

#[test]
fn in_protobuf_a_byte_that_is_not_text_harms_only_what_reads_it() {
    let pair = |key: &[u8], value: &[u8]| [field(1, key), field(2, value)].concat();
    let text = |number, key: &[u8], text: &[u8]| field(number, &pair(key, &field(1, text)));
    let with_bad = |number, key, value| {
        [text(number, b"bad", b"x\xff"), text(number, b"\xc3", b"x"), text(number, key, value)]
            .concat()
    };
    let list = field(6, &with_bad(1, b"k", b"5"));
    let nested = pair(b"n", &field(5, &field(1, &list)));
    let attributes = |number| [with_bad(number, b"a", b"4"), field(number, &nested)].concat();
    let scope = [field(1, b"2"), field(2, b"\xff"), with_bad(3, b"s", b"3")].concat();
    let (server_kind, event) = (vec![6 << 3, 2], field(11, &field(2, b"\xff")));
    let span = [field(5, b"a"), field(15, &field(2, b"b")), server_kind, event, attributes(9)];
    let log = [field(5, &field(1, b"a")), field(3, b"b"), field(12, b"c"), attributes(6)];
    for (path, record, own) in
        [("/v1/traces", span.concat(), "a b server"), ("/v1/logs", log.concat(), "a b c")]
    {
        let scopes = field(2, &[field(1, &scope), field(2, &record), field(3, b"\xff")].concat());
        let service = |name: &[u8]| {
            let resource = [text(1, b"service.name", name), with_bad(1, b"r", b"1")].concat();
            field(1, &[&field(1, &resource)[..], &scopes].concat())
        };
        let server = Server::with_config(EVERY_TEXT);
        let sender = server.with("content-type", "application/x-protobuf");
        assert_eq!(sender.post(path, [service(b"\xfe"), service(b"shop")].concat()).status, 200);
        assert_only_bad_text_was_skipped(&server, own);
    }
}

#[test]
fn in_json_a_byte_that_is_not_text_or_half_a_character_harms_only_what_reads_it() {
    let text = |key: &str, text: &str| json!({"key": key, "value": {"stringValue": text}});
    let with_bad = |key, value| vec![text("bad", "x?"), text("?", "x"), text(key, value)];
    let list = json!({"kvlistValue": {"values": with_bad("k", "5")}});
    let mut attributes = with_bad("a", "4");
    attributes.push(json!({"key": "n", "value": {"arrayValue": {"values": [list]}}}));
    let scope = json!({"name": "2", "version": "?", "attributes": with_bad("s", "3")});
    let span = json!({"name": "😀", "status": {"message": r"\ud800"}, "kind": 2, "attributes": attributes});
    let log = json!({"body": {"stringValue": "a"}, "severityText": "b", "eventName": "c", "attributes": attributes});
    for (path, [resources, scopes, records], record, own) in [
        ("/v1/traces", ["resourceSpans", "scopeSpans", "spans"], span, r"😀 \ud800 server"),
        ("/v1/logs", ["resourceLogs", "scopeLogs", "logRecords"], log, "a b c"),
    ] {
        let service = |name| {
            let attributes = [vec![text("service.name", name)], with_bad("r", "1")].concat();
            let scope = json!({"scope": scope, records: [record], "schemaUrl": "?", "?": 1});
            json!({"resource": {"attributes": attributes}, scopes: [scope]})
        };
        let body = json!({resources: [service("?"), service("shop")]}).to_string();
        let body = body.replace('😀', r"\ud83d\ude00");
        for bad in [&b"\xff"[..], br"\ud83d", br"\uDE00"] {
            let server = Server::with_config(EVERY_TEXT);
            let body = body.split('?').map(str::as_bytes).collect::<Vec<_>>().join(bad);
            server.with("content-type", "application/json").post(path, body).ok();
            assert_only_bad_text_was_skipped(&server, own);
        }
    }
}

#[test]
fn a_resource_or_a_scope_that_cannot_be_read_costs_only_its_own_records() {
    let server = Server::start(&[]);
    let (bad, spans) = (json!({"attributes": 5}), json!([span("a", 2, 0, 0), span("a", 2, 0, 0)]));
    let body = json!({"resourceSpans": [
        {"resource": bad, "scopeSpans": [{"spans": spans}]},
        {"scopeSpans": [{"scope": bad, "spans": spans}, {"spans": spans}]},
    ]});
    let reply =
        server.with("content-type", "application/json").post("/v1/traces", body.to_string());
    assert_eq!(reply.ok()["partialSuccess"]["rejectedSpans"], "4");
    assert_eq!(server.get("otel.requests.unknown_service/topk").counts(), "a:2");
}
