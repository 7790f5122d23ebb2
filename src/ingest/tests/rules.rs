//! Templates, conditions, scaled weights and op words.

use serde_json::json;

use super::*;

fn query(pairs: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

#[test]
fn each_filter_gives_its_text() {
    const UUID: &str = "123e4567-e89b-12d3-a456-426614174000";
    for (filters, value, expected) in [
        ("lower|trim", " ÉCOLE ", "école"),
        ("path", "/a/b?c=/d", "/a/b"),
        (
            "route",
            &format!("/v2/12/{UUID}/5f3a9c1e5f3a9c1e/cafe/12a/?x=1"),
            "/v2/:id/:id/:id/cafe/12a/",
        ),
        ("segments:2", "/a/b/c?d", "/a/b"),
        ("segments:2", "/a?b/c/d", "/a"),
        ("segments:1", "http://shop.example/a/b?c", "/a"),
        ("path", "https://shop.example?next=/a", "/"),
        ("route", "http://shop.example:80/a/1", "/a/:id"),
        ("normalize", "/a//b/./c/../%5f%2f%zz/?x", "/a/b/_%2F%zz"),
        ("normalize", "/a/../..//", "/"),
        ("normalize", "a/b/", "a/b"),
        ("first", " a , b", "a"),
        ("host", "shop.example:443", "shop.example"),
        ("host", "[2001:db8::5]:443", "2001:db8::5"),
        ("host", "2001:db8::5:40005", "2001:db8::5"),
        ("host", "2001:db8::5", "2001:db8::5"),
        ("host", "https://ann@shop.example:8443/a", "shop.example"),
        ("net:24:64", "198.51.100.7:80", "198.51.100.0/24"),
        ("net:24:48", "2001:db8:1:2::5", "2001:db8:1::/48"),
        ("net:0", "::ffff:198.51.100.7", "0.0.0.0/0"),
        ("net|default:other", "pc.example", "other"),
        (
            "mask",
            &format!("user 12 at 10.0.0.1 took 4.5ms: {UUID}, 5f3a9c1e."),
            "user # at # took #ms: #, #.",
        ),
        ("max:4", "aé語", "aé"),
        ("default:a:b", "", "a:b"),
    ] {
        let query = query(&[("item", &format!("{{{{{{a|{filters}}}}}}}"))]);
        let expected = format!("{{{expected}}}");
        assert_eq!(
            accepted(JSON, &query, json!({"a": value}).to_string()),
            untimed(&[(&expected, 1)])
        );
    }
}

#[test]
fn conditions_filter_records_out_without_skipping_them() {
    let body = r#"[{"i": "a", "n": 500}, {"i": "b", "n": "99"}, {"i": "c", "n": 5.0e2}, {"i": "d"},
                   {"i": "e", "n": "0500"}, {"i": "f", "n": -0.5}, {"i": "g", "n": "2026-01-05"}]"#;
    for (conditions, expected) in [
        (&["n>=500"][..], "ace"),
        (&["n < 100"], "bf"),
        (&["n>-0.51", "n<=-0.5"], "f"),
        (&["n=500"], "ac"),
        (&["n!=500"], "bdefg"),
        (&["n=~^.9$"], "b"),
        (&["i!~[a-e]"], "fg"),
        (&["n="], "d"),
        (&["n>2026-01-04T00:00:00Z"], "g"),
    ] {
        let pairs: Vec<_> =
            conditions.iter().map(|it| ("where", *it)).chain([("item_field", "i")]).collect();
        let decoded = post(JSON, &query(&pairs), body).unwrap();
        assert_eq!(decoded.batch.text(), expected.as_bytes(), "{conditions:?}");
        assert_eq!((decoded.skips.total(), decoded.unmatched), (0, 7 - expected.len() as u64));
    }
}

#[test]
fn weights_are_multiplied_exactly_and_then_rounded() {
    for (a, b, scale, expected) in [
        ("6", "2.55", "100", 1530),
        ("1", "1.005", "100", 101),
        ("-1", "0.5", "1", -1),
        ("1", "0.0045000000000000005", "1e4", 45),
        ("\"1,234\"", "1", "0.001", 1),
        ("0.33333333333333333333333", "3.00000000000000000000001", "1000", 1000),
        ("1", "1e-999", "1", 0),
        ("9223372036854775807", "1", "1", i64::MAX),
    ] {
        let query = format!("weight_field=a&weight_field=b&weight_scale={scale}");
        assert_eq!(
            accepted(CSV, &query, format!("item,a,b\nx,{a},{b}")),
            untimed(&[("x", expected)])
        );
    }
    let product = |row| post(CSV, "weight_field=a&weight_field=b", format!("item,a,b\nx,{row}"));
    assert_eq!(product("2.5,4").unwrap().batch.weight(0), 10);
    assert_rejected(product("2.5,3"), Position::Line(2), "set weight_scale");
    assert_rejected(product("1e10,1e10"), Position::Line(2), "past the limit");
}

#[test]
fn op_words_replace_the_usual_ones() {
    let query = "op_field=o&insert_op=created,opened&delete_op=closed";
    assert_eq!(accepted(CSV, query, "item,o\na,Opened\na,closed"), untimed(&[("a", 1), ("a", -1)]));
    assert_rejected(post(CSV, query, "item,o\na,add"), Position::Line(2), "not known");
}

#[test]
fn a_mistake_in_a_rule_is_named() {
    for (pairs, words) in [
        (&[("item", "{a")][..], "no partner"),
        (&[("item", "path")], "in braces"),
        (&[("item", "{a|upper}")], "not a filter"),
        (&[("item", "{a|net:33}")], "not a filter"),
        (&[("item", &"{a}".repeat(9))], "more than 8"),
        (&[("item", "{a}"), ("item_field", "a")], "not both"),
        (&[("where", "a")], "FIELD OP VALUE"),
        (&[("where", "a>b")], "a number or a time"),
        (&[("weight_scale", "0")], "above 0"),
        (&[("insert_op", "x"), ("delete_op", "X")], "only one op"),
    ] {
        assert!(
            post(JSON, &query(pairs), "[]").unwrap_err().detail.to_string().contains(words),
            "{pairs:?}"
        );
    }
}

#[test]
fn an_expression_is_held_to_a_length_and_to_a_time() {
    use crate::ingest::ErrorKind;
    use crate::ingest::decoding::Decoder;
    use crate::ingest::source::sniff;

    let long = "a".repeat((256 << 10) + 1);
    for (content_type, query, body) in [
        (NDJSON, "item_field=i&where=x=~a", format!("{{\"i\":1,\"x\":\"{long}\"}}")),
        ("", "item_field=i&pattern=(?<i>a)", long.clone()),
    ] {
        assert_rejected(post(content_type, query, &body), Position::Line(1), "at most 256 KiB");
        let options = for_request(content_type, &format!("{query}&on_invalid=skip")).unwrap();
        let input = sniff::body(body.as_bytes(), &options).unwrap();
        let mut decoder = Decoder::new(input, &options.records).unwrap();
        decoder.time_limit = Some(std::time::Duration::ZERO);
        let error = decoder.decode(&body, true, &options.records).error;
        assert_eq!(error.map(|it| it.kind), Some(ErrorKind::TooLarge));
    }
}
