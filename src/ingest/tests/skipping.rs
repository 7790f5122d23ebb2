//! `on_invalid=skip`: a bad record costs only itself.

use std::io::Read;

use super::*;
use crate::ingest::{Reader, Reason, encode};

#[test]
fn every_format_skips_a_bad_record_and_says_why() {
    use Reason::*;
    let long = "x".repeat(5000);
    let json = |bad: &str| format!(r#"["a", {bad}, "b"]"#).into_bytes();
    let records = |bad: &str| format!("{{\"i\":\"a\"}}\n{bad}\n{{\"i\":\"b\"}}\n").into_bytes();
    let table = |bad: &str| format!("item,weight,time,op\na\n{bad}\nb\n").into_bytes();
    let cases: Vec<(&str, &str, Vec<u8>, Reason)> = vec![
        (JSON, "", json("0.5"), Malformed),
        (JSON, "", json(r#"{"item": "c", "what": ["]", {}]}"#), Malformed),
        (JSON, "", json(r#"{"item": "c", "weight": "3"}"#), BadWeight),
        (JSON, "", json(&format!("\"{long}\"")), ItemTooLong),
        (JSON, "", json(&format!("{}{}", "[".repeat(99), "]".repeat(99))), Malformed),
        (JSON, "", b"[\"a\", \"\xff\", \"b\"]".into(), BadEncoding),
        (JSON, "item_field=i", records(r#"{"i":"c"#), Malformed),
        (JSON, "item_field=i", records("not json"), Malformed),
        (NDJSON, "item_field=i", records(r#"{"i":"#), Malformed),
        (NDJSON, "item_field=i", records(r#"{"i":[]}"#), Malformed),
        (NDJSON, "item_field=i", records("{}"), Missing),
        ("", "item_field=i", [&b"\"}\n"[..], &records("")].concat(), Malformed),
        (LINES, "", format!("a\n{long}\nb").into(), ItemTooLong),
        (LINES, "", b"a\n\xc3\nb".into(), BadEncoding),
        (LINES, "format=weighted", b"a\t1\nc\tx\nb\t1".into(), BadWeight),
        (CSV, "", table("\"c"), Malformed),
        (CSV, "", table("c,1,,,5"), Malformed),
        (CSV, "", table("c,1,soon"), BadTime),
        (CSV, "", table("c,1,,maybe"), BadOp),
    ];
    for (content_type, query, body, reason) in cases {
        let context = body.escape_ascii().to_string();
        assert!(post(content_type, query, &body).is_err(), "{context}");
        let decoded = post(content_type, &format!("{query}&on_invalid=skip"), &body).unwrap();
        assert_eq!(entries(&decoded.batch), untimed(&[("a", 1), ("b", 1)]), "{context}");
        assert_eq!(decoded.skips.counts().collect::<Vec<_>>(), [(reason, 1)], "{context}");
        assert!(decoded.skips.first.unwrap().position.is_some());
    }
}

#[test]
fn a_protobuf_entry_is_skipped_alone() {
    let mut batch = Batch::new();
    [("a", ARRIVAL), ("c", i64::MAX), ("b", ARRIVAL)]
        .iter()
        .for_each(|(item, time)| batch.push_at(item, 1, *time).unwrap());
    let decoded = post("application/x-protobuf", "on_invalid=skip", encode(&batch, 0..3)).unwrap();
    assert_eq!(entries(&decoded.batch), untimed(&[("a", 1), ("b", 1)]));
    assert_eq!(decoded.skips.first.unwrap().position, Some(Position::Index(1)));
}

#[test]
fn an_array_that_is_cut_short_is_still_rejected() {
    assert!(post(JSON, "on_invalid=skip", r#"["a", {"item": "b"#).is_err());
}

#[test]
fn a_file_goes_on_after_a_line_past_the_limit() {
    let file = b"a\n".chain(std::io::repeat(b'x').take(40 << 20)).chain(&b"\nb\n"[..]);
    let options = with_query(Options::new(Direction::Both, None), "on_invalid=skip").unwrap();
    let pieces: Vec<_> = Reader::new(file, None, options).unwrap().map(Result::unwrap).collect();
    let read: Vec<_> = pieces.iter().flat_map(|it| entries(&it.batch)).collect();
    assert_eq!(read, untimed(&[("a", 1), ("b", 1)]));
    assert_eq!(pieces.iter().map(|it| it.skips.total()).sum::<u64>(), 1);
    assert_eq!(pieces.last().unwrap().position(0), Position::Line(3));
}
