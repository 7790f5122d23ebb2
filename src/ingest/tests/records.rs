//! The users' own records: JSON by paths, and tables as spreadsheets save them.

use super::*;
use crate::ingest::ErrorKind;
use crate::ingest::Position::{Index, Line};

#[test]
fn paths_reach_into_records_and_join() {
    let query = "item_field=request.method&item_field=request.path&item_field=tags.1\
                 &weight_field=bytes&op_field=action&time_field=ts";
    let body = r#"
        {"request": {"path": "/a", "method": "GET"}, "tags": [0, 404], "bytes": 7, "weight": 9}
        {"request.method": "PUT", "request": {"path": "/\"b"}, "tags": [0, true], "bytes": "2", "action": "DELETE", "ts": 1767607200}"#;
    let expected = [("GET /a 404".into(), 7, ARRIVAL), ("PUT /\"b true".into(), -2, MONDAY_MS)];
    assert_eq!(accepted(NDJSON, query, body), expected);
    assert_eq!(accepted(JSON, "item_field=a&item_field=a", r#"{"a": 1}"#), untimed(&[("1 1", 1)]));
}

#[test]
fn a_record_may_have_its_own_items() {
    let by_user = |body| accepted(JSON, "item_field=user", body);
    assert_eq!(by_user(r#"{"items": [1, 2], "user": "a"}"#), untimed(&[("a", 1)]));
    assert_eq!(by_user(r#"{"items": [{"user": "b"}]}"#), untimed(&[("b", 1)]));
}

#[test]
fn a_missing_field_is_an_error_or_skipped() {
    let body =
        r#"[{"u": "a", "n": 1}, {"n": 1}, {"u": null, "n": 1}, {"u": "b"}, {"u": "c", "n": 2}]"#;
    assert_rejected(post(JSON, "item_field=u&weight_field=n", body), Index(1), "on_missing");
    let decoded = post(JSON, "item_field=u&weight_field=n&on_missing=skip", body).unwrap();
    assert_eq!(entries(&decoded.batch), untimed(&[("a", 1), ("c", 2)]));
    assert_eq!((decoded.skips.total(), decoded.position(1)), (3, Index(4)));
}

#[test]
fn ambiguous_records_are_rejected() {
    for (record, words) in [
        (r#"{"a": {"b": 1, "b": 2}}"#, "twice"),
        (r#"{"a": {"b": 1}, "a": {"c": 2}}"#, "twice"),
        (r#"{"a": {"b": 1}, "a.b": 2}"#, "twice"),
        (r#"{"a": {"b": [1]}}"#, "array or an object"),
        (r#""a""#, "a record"),
    ] {
        assert_rejected(post(NDJSON, "item_field=a.b", record), Line(1), words);
    }
    let nested =
        |levels| format!(r#"{{"a": 1, "b": {}{}}}"#, "[".repeat(levels), "]".repeat(levels));
    assert_eq!(accepted(NDJSON, "item_field=a", nested(63)), untimed(&[("1", 1)]));
    assert_rejected(post(NDJSON, "item_field=a", nested(64)), Line(1), "64 levels");
}

#[test]
fn options_are_checked() {
    for (content_type, query, kind) in [
        ("application/xml", "", ErrorKind::Unsupported),
        ("text/csv; charset=klingon", "", ErrorKind::Unsupported),
        (LINES, "item_field=a", ErrorKind::Invalid),
        (CSV, "on_missing=maybe", ErrorKind::Invalid),
        (CSV, "time_field=a&time_field=b", ErrorKind::Invalid),
        (CSV, "item_field=", ErrorKind::Invalid),
    ] {
        assert_eq!(post(content_type, query, "").unwrap_err().kind, kind, "{query}");
    }
    let mut options = Options::new(Direction::Both, None);
    assert_eq!(options.set("k", "1"), Ok(false));
    for name in crate::ingest::INPUT_PARAMETERS.iter().map(|it| it.name) {
        assert_ne!(options.set(name, "x"), Ok(false), "{name}");
    }
    for media_type in crate::ingest::Format::by_media_type().map(|(name, _)| name) {
        assert!(for_request(media_type, "").is_ok(), "{media_type}");
    }
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let clean = "City Name,Note,Sold\nZürich,\"a, \"\"b\"\"\",3\nSão Paulo,,1200\n";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let variants: [Vec<u8>; 14] = [
        clean.into(),
        format!("\u{feff}{clean}").into(),
        utf16(&format!("\u{feff}{clean}"), u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(clean).0.into(),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.replace(',', ";").into(),
        format!("sep=;\n{}", clean.replace(',', ";")).into(),
        clean.replace(',', "\t").into(),
        clean.replace(',', ", ").into(),
        clean.replace("City Name,Note,Sold", " CITY  name ,Note, sold\u{a0}").into(),
        format!("\"Sales\" by city,,\n\n{}", clean.replace("3\n", "3\n\n,,\n \n")).into(),
        clean.replace('\n', ",\n").trim_end().into(),
    ];
    for body in variants {
        assert_eq!(
            accepted(CSV, "item_field=City+Name&weight_field=Sold", &body),
            untimed(&[("Zürich", 3), ("São Paulo", 1200)]),
            "{}",
            body.escape_ascii()
        );
    }
}

#[test]
fn cells_keep_their_text() {
    let decoded =
        post(CSV, "", "op,item\n, a \ndelete,\"x\r\n\"\"y\"\"\"\n,\"\"\"\"\n,5\" nail\n,007");
    let decoded = decoded.unwrap();
    let expected = [(" a ", 1), ("x\r\n\"y\"", -1), ("\"", 1), ("5\" nail", 1), ("007", 1)];
    assert_eq!(entries(&decoded.batch), untimed(&expected));
    assert_eq!([0, 1, 2].map(|entry| decoded.position(entry)), [2, 3, 5].map(Line));
    assert_eq!(accepted(CSV, "", "item\n\"\"\na,\n"), untimed(&[("", 1), ("a", 1)]));
    assert_eq!(accepted(TSV, "", "item\tweight\n\"a\" b\t2\n"), untimed(&[("\"a\" b", 2)]));
    assert_eq!(
        accepted(CSV, "item_field=City", "City\nCity,Sold\nOslo,1"),
        untimed(&[("Oslo", 1)])
    );
}

#[test]
fn an_ambiguous_table_is_rejected() {
    for (body, line, words) in [
        ("item,weight\na,1\n\"b,2\nc,3\n", 3, "never closed"),
        ("item,weight\n\"a\"b,1\n", 2, "closing quote"),
        ("item,weight\nParis, Texas,1\n", 2, "3 cells"),
        ("Title\nurl,hits\n/a,1\n", 1, "set item_field to one of \"url\", \"hits\""),
        ("item,weight,weight\na,1,2\n", 1, "two columns"),
    ] {
        assert_rejected(post(CSV, "", body), Line(line), words);
    }
}

#[test]
fn other_code_pages_must_be_named() {
    use encoding_rs::{SHIFT_JIS, WINDOWS_1250, WINDOWS_1251};
    for (encoding, item) in [(WINDOWS_1251, "Москва"), (WINDOWS_1250, "Łódź"), (SHIFT_JIS, "東京")]
    {
        let body = encoding.encode(&format!("item\n{item}\n")).0.into_owned();
        assert_rejected(post(CSV, "", &body), Line(2), "set charset");
        let declared = format!("text/csv; charset=\"{}\"", encoding.name());
        assert_eq!(accepted(&declared, "", &body), untimed(&[(item, 1)]));
    }
    assert_rejected(post(CSV, "", b"item\ncaf\xc3\xa9\ncaf\xe9\n"), Line(3), "set charset");
}

#[test]
fn a_cell_of_two_lines_between_tabs_is_rejected_and_not_split() {
    let first = post(TSV, "", "item\tweight\n\"two\nlines\"\t5\n");
    assert_rejected(first, Position::Line(2), "save the table as CSV");
    let last = post(TSV, "", "item\tnote\na\t\"two\nlines\"\n");
    assert_rejected(last, Position::Line(3), "save the table as CSV");
}

/// A record that follows others may be read by their skeleton, and one that stands alone never is.
#[test]
fn a_record_among_others_is_read_as_it_is_alone() {
    const SKELETONS: [&str; 7] = [
        r#"{"t":V,"a":{"x":V,"b":V},"a key of more than sixteen bytes":V,"w":V}"#,
        r#"{ "w" : V , "a.b" : V }"#,
        r#"{"a":V,"w":V}"#,
        r#"{"a":{"b":V},"l":[V,V]}"#,
        r#"{"a":{"b":V},"a":{"c":V}}"#,
        r#"{"a":{"b":V,"b":V},"w":V}"#,
        r#"{"l":[V],"a":{"\u0062":V,"e":{}}}"#,
    ];
    const VALUES: [&str; 9] = [
        "1",
        "23",
        "123456789012",
        "1.5e1",
        "null",
        "true",
        r#""\ud83d""#,
        r#"{"b":7}"#,
        "[8, {}]",
    ];
    let mut rng = fastrand::Rng::with_seed(7);
    let mut counted = 0;
    for query in [
        "item_field=a.b",
        "item_field=a.b&weight_field=w",
        "item={a|default:-}{a.b}{l.1|default:-}",
    ] {
        let query = format!("{query}&on_invalid=skip");
        let (mut skeleton, mut lines) = (SKELETONS[0], Vec::new());
        for _ in 0..3000 {
            skeleton =
                if rng.u8(..8) == 0 { SKELETONS[rng.usize(..SKELETONS.len())] } else { skeleton };
            let mut value = || match rng.usize(..2 * VALUES.len()) {
                at if at < VALUES.len() => VALUES[at].to_owned(),
                _ => serde_json::json!(random_item(&mut rng)).to_string(),
            };
            let line =
                skeleton.split('V').map(str::to_owned).reduce(|line, rest| line + &value() + &rest);
            let line = line.unwrap().into_bytes();
            let line = if rng.u8(..10) == 0 { damage(&mut rng, &line) } else { line };
            lines.push(String::from_utf8_lossy(&line).replace(['\n', '\r', '\0'], " ") + "\n");
        }
        let alone: Vec<_> = lines.iter().flat_map(|line| accepted(NDJSON, &query, line)).collect();
        assert_eq!(accepted(NDJSON, &query, lines.concat()), alone, "{query}");
        counted += alone.len();
    }
    assert!(counted > 1000, "{counted}");
}
