//! Logs as servers and shippers really write them.

use super::*;
use crate::ingest::decode_and_detect;

const REQUEST: &str = r#"[05/Jan/2026:10:00:00 +0000] "GET /a?b HTTP/1.1" 200 7 "-" "demo/1.0""#;

#[track_caller]
fn items(query: &str, body: impl AsRef<[u8]>) -> Vec<String> {
    accepted("", query, body).into_iter().map(|(item, ..)| item).collect()
}

fn warnings(query: &str, body: &str) -> String {
    let options = for_request("", query).unwrap();
    let (_, warnings) = decode_and_detect(body.as_bytes(), &options, None).unwrap();
    let texts: Vec<_> = warnings.iter().map(|it| it.diagnostic().to_string()).collect();
    texts.join(" ")
}

#[test]
fn the_client_of_a_web_log_is_found_whatever_stands_around_it() {
    for (head, expected) in [
        ("192.0.2.1 - -", "192.0.2.1|-|none"),
        ("192.0.2.1 - ann lee", "192.0.2.1|ann lee|none"),
        ("192.0.2.1 - 10.9.9.9 - -", "192.0.2.1|10.9.9.9 - -|none"),
        ("2001:db8::5 - 10.9.9.9 - -", "2001:db8::5|10.9.9.9 - -|none"),
        ("pc.example - ann lee", "pc.example|ann lee|none"),
        ("pc.example ident ann", "pc.example|ann|none"),
        ("shop.example:443 192.0.2.1 - -", "192.0.2.1|-|shop.example:443"),
        ("shop.example pc.example - -", "pc.example|-|shop.example"),
        ("10.0.0.5:443 192.0.2.1 - ann", "192.0.2.1|ann|10.0.0.5:443"),
        ("shop.example 192.0.2.1 -", "192.0.2.1|-|shop.example"),
        ("192.0.2.1, 10.0.0.2, 10.0.0.3 - -", "192.0.2.1|-|none"),
        ("192.0.2.1,10.0.0.2 - -", "192.0.2.1|-|none"),
        ("Jan  5 10:00:00 10.0.0.5 nginx[12]: 192.0.2.1 - -", "192.0.2.1|-|none"),
        ("Jan  5 10:00:00 web1 nginx: pc.example - -", "pc.example|-|none"),
        (
            "Jan  5 10:00:00 web1 nginx: shop.example 192.0.2.1, 10.0.0.2 - -",
            "192.0.2.1|-|shop.example",
        ),
        ("<134>1 2026-01-05T10:00:00Z web1 nginx 12 - - 192.0.2.1 - -", "192.0.2.1|-|none"),
        ("2026-01-05T10:00:00.5Z stdout F 192.0.2.1 - -", "192.0.2.1|-|none"),
        ("192.0.2.1:5000 - -", "192.0.2.1|-|none"),
        ("[2001:db8::5]:5000 - -", "2001:db8::5|-|none"),
        ("unknown, 192.0.2.1 - -", "192.0.2.1|-|none"),
        ("\"192.0.2.1, 10.0.0.2\" - -", "192.0.2.1|-|none"),
        ("192.0.2.1 10.0.0.2, 10.0.0.3 ann", "192.0.2.1|ann|none"),
        ("192.0.2.1 unknown - -", "192.0.2.1|-|none"),
        ("192.0.2.1 shop.example - ann", "192.0.2.1|ann|none"),
        ("192.0.2.1 443 US - -", "192.0.2.1|-|none"),
        ("[pod/web] 192.0.2.1 - -", "192.0.2.1|-|none"),
        ("web_1  | 192.0.2.1 - -", "192.0.2.1|-|none"),
        ("access.log:192.0.2.1 - -", "192.0.2.1|-|none"),
        ("\x00\x00\x00192.0.2.1 - -", "192.0.2.1|-|none"),
    ] {
        let query = "charset=utf-8&item={ip}|{user}|{vhost|default:none}";
        assert_eq!(items(query, format!("{head} {REQUEST}\n")), [expected], "{head}");
    }
}

#[test]
fn the_address_comes_from_the_same_column_in_every_line() {
    let read = |heads: &[&str]| {
        let log: String = heads.iter().map(|head| format!("{head} {REQUEST}\n")).collect();
        items("item={ip|default:none} {forwarded_for|default:none}", log)
    };
    let expected = ["10.0.0.1 192.0.2.1, 192.0.2.2", "10.0.0.1 none", "10.0.0.1 192.0.2.3"];
    for end in ["-", "- -"] {
        let heads =
            ["192.0.2.1, 192.0.2.2", "-", "192.0.2.3"].map(|it| format!("10.0.0.1 {it} {end}"));
        assert_eq!(read(&heads.each_ref().map(String::as_str)), expected, "{end}");
    }
    let by_host = ["shop.example 192.0.2.1 - -", "10.0.0.1 192.0.2.2 - -"];
    assert_eq!(read(&by_host), ["192.0.2.1 none", "192.0.2.2 none"]);

    for odd in ["-", "unknown"] {
        let mut heads = vec!["10.0.0.1 192.0.2.1 - -"; 300];
        let last = format!("10.0.0.1 {odd} - -");
        heads.push(&last);
        assert_eq!(read(&heads)[299..], ["10.0.0.1 192.0.2.1", "10.0.0.1 none"]);
    }
}

#[test]
fn a_field_that_may_be_in_another_column_is_a_guess() {
    let start = r#"[05/Jan/2026:10:00:00 +0000] "GET /a HTTP/1.1" 200"#;
    for (field, head, tail, is_guessed) in [
        ("ip", "10.0.0.1 192.0.2.1 - -", "7", true),
        ("bytes", "10.0.0.1 - -", r#"80 7 "-" "demo/1.0""#, true),
        ("bytes", "10.0.0.1 - -", r#"7 "-" "demo/1.0" 80"#, false),
        ("agent", "10.0.0.1 - -", r#"7 "shop.example" "-" "demo/1.0""#, true),
        ("agent", "10.0.0.1 - -", r#"7 "junk" "-" "192.0.2.1""#, false),
    ] {
        let said = warnings(&format!("item_field={field}"), &format!("{head} {start} {tail}\n"));
        assert_eq!(said.contains("was guessed in 1 record"), is_guessed, "{tail}: {said}");
    }
}

#[test]
fn a_time_in_no_field_and_lines_that_curl_has_joined_get_a_warning() {
    let heroku = "2026-01-05T10:00:01.1+00:00 heroku[router]: at=info path=/a\n";
    assert!(warnings("item_field=path", heroku).contains("time in each line is not read"));
    let form = for_request("application/x-www-form-urlencoded", "item_field=path").unwrap();
    for lines in [1, 2] {
        let body = format!("192.0.2.1 - - {REQUEST}").repeat(lines);
        let (_, warnings) = decode_and_detect(body.as_bytes(), &form, None).unwrap();
        assert_eq!(warnings.len(), lines - 1, "{warnings:?}");
    }
}

#[test]
fn a_weight_without_a_unit_among_durations_and_a_short_year_do_not_pass_unseen() {
    let said = warnings("item_field=i&weight_field=w&weight_scale=1000", "i=a w=18ms\ni=b w=250\n");
    assert!(said.contains("had no unit in 1 record"), "{said}");
    let query = "item_field=i&time_field=t&time_format=%25d/%25m/%25Y";
    assert_rejected(post("", query, "i=a t=03/04/26\n"), Position::Line(1), "does not fit");
}

#[test]
fn syslog_has_five_fields_in_each_of_its_forms() {
    for (line, expected) in [
        ("Jan  5 10:00:00 web1 sshd[12]: a b: c", "web1|sshd|12|a b: c"),
        ("<34>Jan 15 10:00:00 web1 kernel: [1.5] a", "web1|kernel|none|[1.5] a"),
        ("Jan  5 2026 10:00:00 web1 su(pam)[7]: a", "web1|su(pam)|7|a"),
        ("Jan  5 10:00:00 mac Some App[7]: a", "mac|Some App|7|a"),
        (
            "Jan  5 10:00:00 web1 last message repeated: a",
            "web1|none|none|last message repeated: a",
        ),
        ("2026-01-05T10:00:00.5+01:00 ::1 mail/smtpd[3]: a", "::1|mail/smtpd|3|a"),
        ("2026-01-05T10:00:00Z web1 shop {\"a\":1}", "web1|shop|none|{\"a\":1}"),
        ("2026-01-05T10:00:00Z app[web.1]: a", "none|app|web.1|a"),
        ("<34>1 2026-01-05T10:00:00Z web1 su - ID47 - \u{feff}a b", "web1|su|none|a b"),
        (r#"1 2026-01-05T10:00:00Z - su 7 - [x a="\"] ["][y] [a] b"#, "none|su|7|[a] b"),
    ] {
        let query = "format=syslog&item={host|default:none}|{app|default:none}|{pid|default:none}|{message}";
        assert_eq!(items(query, line), [expected], "{line}");
    }
    let log = "-- Boot 5f3a --\n2026-01-05T11:00:00+0100 web1 cron[1]: a\n";
    assert_eq!(accepted("", "item_field=app", log), [("cron".into(), 1, MONDAY_MS)]);
}

#[test]
fn json_is_found_behind_a_prefix_but_not_inside_a_message() {
    for prefix in [
        "2026-01-05T10:00:00.5Z stdout F ",
        "web-1  | ",
        "[pod/web/app] 2026-01-05T10:00:00Z ",
        "Jan 15 10:00:00 web1 app[7]: ",
    ] {
        let line = format!("{prefix}{{\"path\": \"/a\"}}\n");
        for content_type in ["", NDJSON] {
            assert_eq!(accepted(content_type, "item_field=path", &line), untimed(&[("/a", 1)]));
        }
    }
    for words in ["cannot parse", "2026-01-05T10:00:00Z stderr F panic: bad body"] {
        assert!(post(NDJSON, "item_field=path", format!(r#"{words} {{"path": "/a"}}"#)).is_err());
    }
}

#[test]
fn the_named_fields_decide_between_formats_that_all_fit() {
    let log = "Jan  5 10:00:00 web1 shop[7]: user=ann took=1ms\n";
    for (field, expected) in [("app", "shop"), ("user", "ann"), ("line", log.trim_end())] {
        assert_eq!(items(&format!("item_field={field}"), log), [expected]);
    }
    for own in ["line,n\n7,1\n", "line=7\n", "{\"line\": 7}\n"] {
        assert_eq!(items("item_field=line", own), ["7"]);
    }
    assert_eq!(items("item={line|mask}&where=line=~ok", "job 1, ok\njob 2, lost\n"), ["job #, ok"]);
    assert_eq!(items("item_field=path&where=line=~demo", format!("::1 - - {REQUEST}")), ["/a"]);
}

#[test]
fn lines_that_fit_no_format_are_not_taken_for_a_table() {
    for (body, words) in [
        ("2026-01-05 10:00:00,123 INFO up\n2026-01-05 10:00:01,456 WARN down\n", "pattern"),
        ("[10:00] \"GET /a\" 200 \"10.0.0.1, 10.0.0.2\"\n", "pattern"),
        ("Starting the main server, please wait\nReady, at last\n", "pattern"),
        ("10:00 select a\n\tfrom b\n", "several lines"),
        ("UNIT=a\npath=/a b\nLEVEL=3\n\nUNIT=a\npath=/a c\nLEVEL=3\n", "several lines"),
        ("/a,200,7\n/b,200,8\n", "columns"),
    ] {
        let error = post("", "item_field=path", body).unwrap_err().to_string();
        assert!(error.contains("no format that topkd knows") && error.contains(words), "{error}");
    }
    let error = post("", "item_field=path", "url,hits\n/a,1\n").unwrap_err().to_string();
    assert!(error.contains(r#"one of "url", "hits""#), "{error}");
}

#[test]
fn a_directive_is_no_item_and_a_time_of_day_is_no_time() {
    let log = "#Software: x\n#Fields: time cs-uri-stem\n10:00:01 /a\n";
    for content_type in ["", LINES] {
        assert_eq!(accepted(content_type, "", log), untimed(&[("/a", 1)]));
    }
    assert!(warnings("", log).contains("no date"));
    assert_eq!(accepted(LINES, "", "#tag\n#other\n"), untimed(&[("#tag", 1), ("#other", 1)]));
}

#[test]
fn forwarded_for_is_a_list_of_addresses_and_nothing_else() {
    for (tail, expected) in [
        (r#""192.0.2.1, 10.0.0.2""#, "192.0.2.1"),
        (r#""shop.example" 0.5 "192.0.2.1""#, "192.0.2.1"),
        (r#""shop.example""#, "none"),
        (r#""-""#, "none"),
        (r#""10.0.0.9:80" "192.0.2.1""#, "192.0.2.1"),
        (r#""10.0.0.9:80" "-""#, "none"),
        (r#""router" "http://10.0.0.9:80""#, "none"),
        (r#""192.0.2.1:5000""#, "192.0.2.1:5000"),
    ] {
        let line = format!("10.0.0.1 - - {REQUEST} {tail}\n");
        assert_eq!(items("item={forwarded_for|first|default:none}", line), [expected]);
    }
}

#[test]
fn a_line_without_a_request_is_skipped_unless_its_path_was_asked_for() {
    let line =
        |request| format!("192.0.2.1 - - [05/Jan/2026:10:00:00 +0000]  \"{request}\" 400 0\n");
    let log =
        ["GET /a HTTP/1.1", "-", "", "hello there", r"\x16\x03 \x01", "GET /b"].map(line).concat();
    let decoded = post("", "format=weblog", &log).unwrap();
    assert_eq!((decoded.batch.len(), decoded.skips.total()), (2, 4));
    assert_rejected(post("", "item_field=path", &log), Position::Line(2), "in place of a request");
    assert_eq!(items("item_field=ip", &log).len(), 6);
}

#[test]
fn a_line_with_no_space_before_its_time_is_skipped() {
    let log = format!("192.0.2.1 - - {REQUEST}\n192.0.2.2 - é{REQUEST}\n");
    assert_eq!(items("item_field=ip&on_invalid=skip", &log), ["192.0.2.1"]);
}

#[test]
fn bytes_that_are_not_text_harm_only_their_own_field() {
    let log = [
        &b"192.0.2.1 - - [05/Jan/2026:10:00:00 +0000] \"GET /a HTTP/1.1\" 200 7 \"-\" \"d\xe9\"\n"
            [..],
    ]
    .concat();
    for body in [
        &log[..],
        b"{\"path\": \"/a\", \"agent\": \"\xff\"}",
        b"path=/a agent=\xff\n",
        b"path,agent\n/a,\xff\xfe\xfd\n",
    ] {
        assert_eq!(items("item_field=path", body), ["/a"]);
        assert!(
            post("", "item_field=agent", body)
                .unwrap_err()
                .detail
                .to_string()
                .contains("set charset")
        );
    }
}

#[test]
fn declared_columns_are_followed_as_they_change() {
    let w3c = "#Software: x\n#Fields: date time cs-uri-stem note\n2026-01-05 10:00:00 /a \"b c\"\n\
               #Fields: cs-uri-stem date time\n/b\t2026-01-05\t10:00:01\n";
    let expected = [("/a".into(), 1, MONDAY_MS), ("/b".into(), 1, MONDAY_MS + 1000)];
    assert_eq!(accepted("", "item_field=cs-uri-stem", w3c), expected);
    let zeek = "#separator \\x09\n#fields\tts\tid.orig_h\tnote\n#types\ttime\taddr\tstring\n1767607200\t/a\t-\n\
                #close\tx\n#fields\tid.orig_h\tts\n/b\t1767607201.0\n";
    assert_eq!(accepted("", "item_field=id.orig_h", zeek), expected);
    assert_rejected(
        post(TSV, "item_field=id.orig_h", zeek),
        Position::Line(1),
        "set format to zeek",
    );
    assert_rejected(
        post("", "item_field=ts", format!("{zeek}cut\n")),
        Position::Line(8),
        "1 fields",
    );
}

#[test]
fn logfmt_has_quotes_and_prefixes() {
    let log = "app[web]: at=info path=\"/a \\\"b\\\"\" n=2\nmsg=\"path=/no\" path=/c n=3 cut=\"x\n";
    assert_eq!(
        accepted("", "item_field=path&weight_field=n", log),
        untimed(&[("/a \"b\"", 2), ("/c", 3)])
    );
}

#[test]
fn a_list_without_quotes_is_one_value_and_other_words_get_a_warning() {
    let log = "path=/a t=0.5, 0.25 : 1 n=1\npath=/b t=2, n=1\npath=/c d t=3\n";
    let query = "item={path} {t}";
    assert_eq!(items(query, log), ["/a 0.5, 0.25 : 1", "/b 2,", "/c 3"]);
    let warning = warnings(query, log);
    assert!(warning.contains(r#"first word of "path" was read in 1 record"#), "{warning}");
}

#[test]
fn a_pattern_names_the_fields_of_any_line() {
    let query = r"pattern=^(?<item>\S%2B) took (?<weight>\d%2B)";
    assert_eq!(
        accepted(LINES, query, "/a took 3\n/b took 4 ms\n"),
        untimed(&[("/a", 3), ("/b", 4)])
    );
    assert_rejected(
        post(LINES, query, "/a took 3\nstarted\n"),
        Position::Line(2),
        "does not match",
    );
    for (query, words) in [
        ("pattern=(", "unclosed group"),
        ("pattern=(a)", "named group"),
        (r"pattern=(?<a>\w{900})", "1 MiB"),
        ("pattern=(?<a>.)&item_field=b", "one of \"a\""),
    ] {
        assert!(post(LINES, query, "x").unwrap_err().detail.to_string().contains(words), "{query}");
    }
}

#[test]
fn a_line_inside_a_json_record_is_unwrapped() {
    let wrap = |line: &str| {
        serde_json::json!({"log": format!("{line}\n"), "stream": "stdout"}).to_string()
    };
    for line in [&format!("192.0.2.1 - - {REQUEST}"), r#"{"path": "/a"}"#, "path=/a"] {
        let record = wrap(line);
        for body in
            [format!("{record}\n{record}\n"), format!("[{record},{record}]"), record.repeat(2)]
        {
            assert_eq!(items("unwrap=log&item_field=path", &body), ["/a", "/a"], "{body}");
        }
        assert!(
            post("", "item_field=path", record)
                .unwrap_err()
                .detail
                .to_string()
                .contains("set unwrap to log")
        );
    }
}

#[test]
fn a_time_that_the_line_lacks_comes_from_the_record_around_it() {
    let time_of = |line: &str, query: &str| {
        let record = serde_json::json!({"date": 1_700_000_000.25, "log": line}).to_string();
        let query = format!("unwrap=log&item_field=path&time_field=date{query}");
        post("", &query, record).unwrap().batch.times_ms().to_vec()
    };
    for line in [&format!("192.0.2.1 - - {REQUEST}"), r#"{"path": "/a"}"#, "path=/a"] {
        assert_eq!(time_of(line, ""), [1_700_000_000_250], "{line}");
    }
    assert_eq!(time_of("/a", "&pattern=(?P<path>.*)"), [1_700_000_000_250]);
    assert_eq!(time_of("path=/a date=1600000000", ""), [1_600_000_000_000]);
}

#[test]
fn shippers_need_no_separators_and_no_content_type() {
    for content_type in ["", JSON, "application/x-www-form-urlencoded"] {
        for body in [r#"{"a":1}{"a":2}"#, "{\"a\":1}\n{\"a\":2}\n"] {
            assert_eq!(
                accepted(content_type, "item_field=a", body),
                untimed(&[("1", 1), ("2", 1)])
            );
        }
    }
    assert_eq!(items("", "a\nb\n"), ["a", "b"]);
    assert!(post("application/x-www-form-urlencoded", "", "ab").is_err());
    assert_eq!(accepted("application/x-what", "format=logfmt", "item=a"), untimed(&[("a", 1)]));
}

#[test]
fn joined_tables_keep_their_own_headers() {
    let table = "sku,qty\nA,1\n\u{feff}sku,qty\nsku,2\nQTY,SKU\n3,B\n";
    let query = "item_field=sku&weight_field=qty";
    assert_eq!(accepted(CSV, query, table), untimed(&[("A", 1), ("sku", 2), ("B", 3)]));
    assert_eq!(
        accepted(CSV, "columns=,item,weight", "x;A;3\ny;B;2"),
        untimed(&[("A", 3), ("B", 2)])
    );
}

#[test]
fn a_likely_misread_gets_a_warning() {
    for (query, body, words) in [
        ("item_field=page", "page,weight\na,3\n", "set weight_field to weight"),
        ("item_field=page", "page,Timestamp\na,2026-01-05\n", "set time_field to Timestamp"),
        ("item_field=a&weight_field=b", "a,b\nx,3\ny,2\nGrand Total,5\n", "sum of the others"),
        ("item_field=a&weight_field=b", "a,b\nx,30\ny,20\nToplam,50\n", "sum of the others"),
        (
            "item_field=request.url&on_missing=skip",
            r#"{"request": {"uri": "/a"}}"#,
            "mean \"request.uri\"",
        ),
        ("item_field=a&where=staus>1", r#"{"a": 1, "status": 2}"#, "mean \"status\""),
    ] {
        assert!(warnings(query, body).contains(words), "{query}: {}", warnings(query, body));
    }
    assert_eq!(warnings("item_field=a&weight_field=b", "a,b\nx,1\ny,1\nz,2\n"), "");
    let wrong = post(CSV, "item_field=path", "path=/a n=1\n").unwrap_err().detail.to_string();
    assert!(wrong.contains("read as csv, but looks like logfmt"), "{wrong}");
}
