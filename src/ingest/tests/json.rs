//! JSON and NDJSON entries, and plain lines.

use serde_json::{Value, json};

use super::*;
use crate::ingest::Position::{Index, Line};
use crate::ingest::{ErrorKind, FeedCount, NameTemplate, decode_items};

#[test]
fn every_shape_of_body_and_entry() {
    let mixed = r#"["/home", 42, -0, 123456789012345678901234567890, "", {"item": "/pay", "weight": 3},
        {"op": "delete", "item": "a"}, {"item": "b", "weight": -2}, {"item": "z", "weight": 0}]"#;
    let expected = [
        ("/home", 1),
        ("42", 1),
        ("0", 1),
        ("123456789012345678901234567890", 1),
        ("", 1),
        ("/pay", 3),
        ("a", -1),
        ("b", -2),
        ("z", 0),
    ];
    assert_eq!(accepted(JSON, "", mixed), untimed(&expected));
    assert_eq!(accepted(JSON, "", r#"{"item": "a"}"#), untimed(&[("a", 1)]));
    assert_eq!(accepted(JSON, "", r#" {"items": ["a", 7]} "#), untimed(&[("a", 1), ("7", 1)]));
    assert_eq!(accepted("", "", "\u{feff}[ ]"), []);
    let timed = r#"["a", {"item": "b", "time": "2026-01-05T10:00:00Z"}, "c"]"#;
    let times: Vec<i64> = accepted(JSON, "", timed).iter().map(|entry| entry.2).collect();
    assert_eq!(times, [ARRIVAL, MONDAY_MS, ARRIVAL]);
}

#[test]
fn a_bad_entry_is_named_by_index() {
    for (entry, words) in [
        (r#"{"item": "a", "weight": 0.5}"#, "not a whole number"),
        (r#"{"item": "a", "weight": 1e400}"#, "past the limit"),
        (r#"{"item": "a", "weight": "NaN"}"#, "whole number"),
        (r#"{"item": "a", "weight": null}"#, "whole number"),
        (r#"{"item": "a", "weight": -1, "op": "delete"}"#, "negative weight"),
        (r#"{"item": "a", "wieght": 2}"#, "unknown key \"wieght\""),
        (r#"{"item": "a", "\u0069tem": "b"}"#, "twice"),
        (r#"{"item": "a", "op": "upsert"}"#, "\"upsert\""),
        (r#"{"item": "a", "time": 1767607200000}"#, "milliseconds"),
        (r#"{"weight": 2}"#, "no \"item\""),
        (r#""\ud83d""#, "surrogate"),
        ("1.5", "cannot be an item"),
        ("null", "a string or an integer"),
        ("[\"a\"]", "a string or an integer"),
        ("007", "expected ',' or ']'"),
        ("", "trailing comma"),
    ] {
        assert_rejected(post(JSON, "", format!(r#"["x", "y", {entry}]"#)), Index(2), words);
    }
    assert_rejected(post(JSON, "", b"[\"x\", \"\xff\"]"), Index(1), "UTF-8");
    assert_rejected(post(JSON, "", "a\nb\n"), Index(0), "set format");
    assert_rejected(post(JSON, "", "[1]\n[2]"), Index(1), "format ndjson");
    assert_rejected(post(JSON, "", r#"{"items": [], "weight": 2}"#), Index(0), "beside");
}

#[test]
fn the_route_gives_the_sign() {
    let by = |direction, body: &str| {
        let decoded = decode(body.as_bytes(), &Options::new(direction, None));
        decoded.map(|decoded| entries(&decoded.batch)).map_err(|error| error.position)
    };
    let body = r#"["a", {"item": "b", "weight": 3}, "c"]"#;
    assert_eq!(by(Direction::Delete, body), Ok(untimed(&[("a", -1), ("b", -3), ("c", -1)])));
    for direction in [Direction::Insert, Direction::Delete] {
        assert_eq!(by(direction, r#"[{"item": "a", "weight": -1}]"#), Err(Some(Index(0))));
    }
    assert_eq!(by(Direction::Insert, r#"[1, {"item": 1, "op": "delete"}]"#), Err(Some(Index(1))));
    assert_eq!(by(Direction::Delete, r#"[1, {"item": 1, "op": "insert"}]"#), Err(Some(Index(1))));
}

#[test]
fn an_item_may_have_4096_bytes_and_no_more() {
    let (longest, padding) = ("é".repeat(2048), "p".repeat(100));
    for (content_type, body, position) in [
        (JSON, format!("[\"a\",\"{longest}#\",\"{padding}\"]"), Index(1)),
        (NDJSON, format!("1\n\n{{\"item\":\"{longest}#\"}}"), Line(3)),
        (LINES, format!("a\n\n{longest}#\r\n{padding}"), Line(3)),
        (CSV, format!("item\na\n{longest}#"), Line(3)),
    ] {
        assert_eq!(accepted(content_type, "", body.replace('#', ""))[1].0, longest);
        let error = post(content_type, "", body).unwrap_err();
        assert_eq!((error.kind, error.position), (ErrorKind::ItemTooLong, Some(position)));
    }
}

#[test]
fn lines_keep_their_text_and_their_numbers() {
    let decoded = post(LINES, "", "\na\r\n\r\n\n b\t \nx\ry\0\n\"q\"").unwrap();
    let expected = [("a", 1), (" b\t ", 1), ("x\ry\0", 1), ("\"q\"", 1)];
    assert_eq!(entries(&decoded.batch), untimed(&expected));
    assert_eq!([0, 1, 2, 3].map(|entry| decoded.position(entry)), [2, 5, 6, 7].map(Line));
    assert_eq!(accepted(LINES, "", "a\rb\r"), untimed(&[("a", 1), ("b", 1)]));
    assert_eq!(accepted(LINES, "", ""), []);
    assert_rejected(post(LINES, "", b"a\nb\ncaf\xe9\n"), Line(3), "charset");
    assert_rejected(post(NDJSON, "", "\"a\"\n\n\"b\" \"c\"\n"), Line(3), "end of the line");
}

#[test]
fn lines_agree_with_a_plain_split() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..2000 {
        let mut body = "first\n".to_owned();
        let ending = ["\n", "\r\n"][rng.usize(..2)];
        for _ in 0..rng.usize(..40) {
            body += &(random_item(&mut rng) + ending);
        }
        body += &random_item(&mut rng);
        let expected: Vec<_> = body.lines().filter(|it| !it.is_empty()).map(|it| (it, 1)).collect();
        assert_eq!(accepted(LINES, "", &body), untimed(&expected), "{body:?}");
    }
}

#[test]
fn a_query_takes_only_items() {
    assert_eq!(decode_items(br#"["a", 42, ""]"#).unwrap(), ["a", "42", ""]);
    assert_eq!(decode_items(br#"{"items": ["a"]}"#).unwrap(), ["a"]);
    assert_eq!(decode_items(br#"["a", {"item": "b"}]"#).unwrap_err().position, Some(Index(1)));
}

/// What a body means, by way of serde_json. `None` means that it must be rejected.
fn reference(body: &[u8]) -> Option<Vec<Entry>> {
    let item = |value: &Value| match value {
        Value::String(text) => Some(text.clone()),
        other => other.as_i64().map(|number| number.to_string()),
    };
    let entry = |value: &Value| {
        let Value::Object(object) = value else { return Some((item(value)?, 1, ARRIVAL)) };
        object.keys().all(|key| ["item", "weight", "op"].contains(&key.as_str())).then_some(())?;
        let weight = object.get("weight").map_or(Some(1.0), Value::as_f64)?;
        let weight = (weight.fract() == 0.0 && weight.abs() < 9.2e18).then_some(weight as i64)?;
        let sign = match object.get("op").map(Value::as_str) {
            None => 1,
            Some(Some("insert")) if weight >= 0 => 1,
            Some(Some("delete")) if weight >= 0 => -1,
            _ => return None,
        };
        Some((item(object.get("item")?)?, sign * weight, ARRIVAL))
    };
    serde_json::from_slice::<Vec<Value>>(body).ok()?.iter().map(entry).collect()
}

/// Each sketch's events, and the number of records and of those skipped.
fn by_sketch(body: &[u8], is_named: bool) -> Option<(Vec<Vec<Entry>>, u64, u64)> {
    let mut options = for_request(JSON, "charset=utf-8&on_invalid=skip").unwrap();
    let count = FeedCount { sketch: NameTemplate::field("sketch"), count: Default::default() };
    options.records.feed_counts = is_named.then(|| [count].into());
    let decoded = decode(body, &options).ok()?;
    let named = decoded.by_sketch.iter().flat_map(|it| &it.batches).map(|it| &it.batch);
    let events = named.chain([&decoded.batch]).map(entries).collect();
    Some((events, decoded.records(), decoded.skips.total()))
}

#[test]
fn timed_entries_are_read_alike_by_the_fast_path_and_the_general_one() {
    let mut rng = fastrand::Rng::with_seed(4);
    let times = ["1767607200", "1767607200.5", "1767607200.0129", "1767607200123", "1767607200.e1"];
    for _ in 0..3000 {
        let (is_named, space) = (rng.bool(), ["", " "][rng.usize(..2)]);
        let (mut members, mut entries) = (Vec::new(), Vec::new());
        for _ in 0..12 {
            if members.is_empty() || rng.u8(..3) == 0 {
                members = vec![
                    ("item", "@".into()),
                    ("weight", rng.i32(-2..3).to_string()),
                    ("time", times[rng.usize(..5)].into()),
                    ("sketch", format!("\"{}\"", ["a", "b", "c!"][rng.usize(..3)])),
                ];
                members.truncate(if is_named == (rng.u8(..9) > 0) { 4 } else { 3 });
                rng.shuffle(&mut members);
            }
            let texts: Vec<_> =
                members.iter().map(|(k, v)| format!("\"{k}\":{space}{v}")).collect();
            let item = json!(random_item(&mut rng)).to_string();
            entries.push(format!("{{{}}}", texts.join(&format!(",{space}")).replace('@', &item)));
        }
        // The fast path takes no element that a line end follows.
        let [fast, general] = [format!(",{space}"), "\n,".into()]
            .map(|comma| by_sketch(format!("[{}]", entries.join(&comma)).as_bytes(), is_named));
        assert!(fast.is_some() && fast == general, "{entries:?}");
    }
}

#[test]
fn valid_and_damaged_arrays_agree_with_serde_json() {
    let mut rng = fastrand::Rng::with_seed(3);
    let (mut rejected, mut taken) = (0, 0);
    for _ in 0..12_000 {
        let kinds = [0..1, 1..3, 0..4][rng.usize(..3)].clone();
        let (comma, colon) = [(",", ":"), (", ", ": "), (" ,\n\t", " : ")][rng.usize(..3)];
        let elements: Vec<String> = (0..rng.usize(..20))
            .map(|_| {
                let item = json!(random_item(&mut rng)).to_string().replace('🔥', r"\ud83d\uDD25");
                let weight = rng.u32(1..=u32::MAX).div_ceil(10_u32.pow(rng.u32(..10)));
                let op = ["insert", "delete"][rng.usize(..2)];
                match rng.u8(kinds.clone()) {
                    0 => item,
                    1 => format!(
                        r#"{{"item"{colon}{item}{comma}"weight"{colon}{weight}{comma}"op"{colon}"{op}"}}"#
                    ),
                    2 => format!(r#"{{"weight"{colon}-{weight}{comma}"item"{colon}{item}}}"#),
                    _ => rng.u32(1..).to_string(),
                }
            })
            .collect();
        let valid = format!("[{}]", elements.join(comma)).into_bytes();
        for body in [damage(&mut rng, &valid), valid] {
            let ours = post(JSON, "charset=utf-8", &body).map(|decoded| entries(&decoded.batch));
            // serde_json reads the item -0 as a float.
            let is_comparable =
                !body.windows(2).any(|pair| pair == b"-0") && body.first() != Some(&b'{');
            if is_comparable {
                assert_eq!(ours.clone().ok(), reference(&body), "{}", body.escape_ascii());
            }
            *(if ours.is_ok() { &mut taken } else { &mut rejected }) += 1;
        }
    }
    assert!(rejected > 5000 && taken > 13_000, "{rejected} rejected, {taken} taken");
}

#[test]
fn unread_fields_are_checked_as_serde_json_checks_them() {
    let record =
        br#"{"a": [1, -2.5e+3, true, false, null, {"b": "c\n\u00e9"}, []], "d": {}, "id": "x"}"#;
    let mut rng = fastrand::Rng::with_seed(4);
    for _ in 0..10_000 {
        let body = damage(&mut rng, record);
        let is_json =
            serde_json::from_str::<serde::de::IgnoredAny>(&String::from_utf8_lossy(&body)).is_ok();
        if str::from_utf8(&body).is_err() && is_json {
            // Whether a byte that is not UTF-8 is an error depends on the field that it is in.
            continue;
        }
        let ours = post(JSON, "item_field=id&on_missing=skip", &body);
        assert_eq!(ours.is_ok(), is_json && body.contains(&b'{'), "{}", body.escape_ascii());
    }
}
