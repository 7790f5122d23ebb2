//! A first try at a log, and the warnings that tell of a wrong one.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;

use crate::cli::{complaint, printed};
use crate::load::{append, put, wait_for};
use crate::support::{Server, signal, this_build, topkd};

fn said(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into()
}

/// The rows of an answer in JSON, as in `a:2 b:1`.
fn counts(output: Output) -> String {
    let answer: Value = serde_json::from_str(&printed(output)).unwrap();
    let row = |row: &Value| format!("{}:{}", row["item"].as_str().unwrap(), row["count"]);
    answer["items"].as_array().unwrap().iter().map(row).collect::<Vec<_>>().join(" ")
}

#[test]
fn with_no_flags_a_file_gives_a_list_and_a_command_that_works() {
    let server = Server::start(&[]);
    let each = |line: fn(usize, &str) -> String| -> String {
        ["/a", "/a", "/b"].iter().enumerate().map(|(at, path)| line(at, path) + "\n").collect()
    };
    let cases = [
        (
            "it's.json",
            format!(
                "[\n{}{{}}]",
                each(|n, path| format!(r#"{{"id":{n},"a b":"x","url":"{path}?{n}"}},"#))
            ),
            "json",
            ["/a:2 /b:1", "x:3"],
        ),
        (
            "pod.log",
            each(|n, path| {
                format!(r#"2026-01-05T10:00:0{n}Z stdout F {{"n":"x","path":"{path}"}}"#)
            }),
            "ndjson",
            ["/a:2 /b:1", "x:3"],
        ),
        (
            "syslog",
            each(|n, path| format!("Jan  5 10:00:0{n} web1 app{}[{n}]: got {path} in {n}", n / 2)),
            "syslog",
            ["got /a in #:2 got /b in #:1", "app0:2 app1:1"],
        ),
        (
            "iis.log",
            "#Fields: c-ip cs-uri-stem\n".to_owned() + &each(|_, path| format!("::1 {path}")),
            "w3c",
            ["/a:2 /b:1", "::1:3"],
        ),
        (
            "app.log",
            each(|n, path| format!("ts=2026-01-05T10:00:0{n}Z path={path} $(by)=ann")),
            "logfmt",
            ["/a:2 /b:1", "ann:3"],
        ),
        (
            "orders.csv",
            "id,when,page\n".to_owned() + &each(|n, path| format!("{n},2026-01-0{},{path}", n + 1)),
            "csv",
            ["/a:2 /b:1", "/a:2 /b:1"],
        ),
        (
            "pairs",
            each(|_, path| format!("path={path}")),
            "logfmt",
            ["path=/a:2 path=/b:1", "/a:2 /b:1"],
        ),
        (
            "own.log",
            each(|n, _| format!("job {n}, done")),
            "no known format",
            ["job 0, done:1 job 1, done:1 job 2, done:1", "job #, done:3"],
        ),
    ];
    for (name, text, format, [first, next]) in cases {
        put(&server, name, text);
        let output = server.run(&["top", "--json", "--file", name]);
        let help = said(&output);
        assert_eq!(counts(output), first, "{help}");
        assert!(help.lines().any(|it| it.starts_with("format: ") && it.contains(format)), "{help}");
        let (_, flags) = help.trim_end().split_once("\nTry next: topkd ").expect(&help);
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!("\"$0\" {flags} --json")).arg(this_build());
        assert_eq!(counts(shell.current_dir(server.directory()).output().unwrap()), next, "{help}");
    }
    put(&server, "list", "a\nb\na\n");
    assert_eq!(said(&server.run(&["top", "--file", "list"])), "Read 3 events (lines)\n");
}

#[test]
fn a_range_is_read_in_the_zone_of_the_file_and_an_unneeded_time_not_at_all() {
    let server = Server::start(&[]);
    put(
        &server,
        "a.csv",
        "item,time\na,2026-01-05 08:30\nb,2026-01-05 09:30\nc,2026-01-05 10:30\n",
    );
    let spec = r#"{"window": {"span": "1d", "step": "1h", "clock": "event"}}"#;
    let range = ["--from", "2026-01-05 09:00", "--to", "2026-01-05 10:00", "--spec", spec];
    for zone in [["--time-zone", "America/New_York"], ["--utc-offset", "+02:00"]] {
        let command = [&["top", "--json", "--file", "a.csv"], &range[..], &zone].concat();
        assert_eq!(counts(server.run(&command)), "b:1");
    }
    put(&server, "b.log", "::1 - - [5 janv. 10h00] \"GET /a HTTP/1.1\" 200 7\n");
    let command = ["top", "--json", "--file", "b.log", "--item-field", "path"];
    assert_eq!(counts(server.run(&command)), "/a:1");
    let error = complaint(server.run(&[&command[..], &["--spec", spec]].concat()));
    assert!(error.contains("--time-format"), "{error}");
}

#[test]
fn no_error_of_the_command_line_asks_for_a_media_type() {
    let server = Server::start(&[]);
    for (text, words) in [
        ("[{\"a\": 1},\n]", "trailing comma"),
        ("[{\"a\": 1,}]", "trailing comma"),
        ("a b", "set --format"),
        ("[]\n[]\n", "ndjson"),
    ] {
        put(&server, "a.json", text);
        let error = complaint(server.run(&["top", "--file", "a.json", "--item-field", "a"]));
        assert!(error.contains(words) && !error.contains("Content-Type"), "{error}");
    }
}

const TYPO: &str = r#"
[[feeds]]
name = "orders"
time_field = "Dte"
counts = [{ sketch = "s", item = "{name}" }, { sketch = "t", item = "{name}", where = "sum>5" }]
"#;

#[test]
fn a_feed_warns_of_a_field_until_some_record_has_it() {
    let server = Server::with_config(TYPO);
    let last_error = || server.get("/v1/feeds").ok()["feeds"][0]["last_error"].take();
    let reply = server.post("/v1/feeds/orders", "name,date,sum\nann,2026-01-05,7\n").ok();
    for said in [&reply["warnings"][0], &last_error()] {
        let said = said.as_str().unwrap();
        assert!(said.contains(r#"for "Dte""#) && said.contains(r#"mean "date""#), "{said}");
    }
    assert_eq!(server.metric(r#"topkd_doubtful_values_total{reason="absent_field"}"#), Some(1.0));

    for body in [r#"{"name": "ann", "Dte": 1767607200}"#, r#"{"name": "ann"}"#] {
        let reply = server.post("/v1/feeds/orders", body).ok();
        assert_eq!((&reply["warnings"], last_error()), (&Value::Null, Value::Null));
    }
    let reply = server.post("/v1/feeds/orders", r#"{"name": "ann", "sum": "$7"}"#).ok();
    assert!(reply["warnings"][0].as_str().unwrap().contains(r#""$7" is not a number"#), "{reply}");
    assert_eq!(last_error(), reply["warnings"][0]);
}

#[test]
fn the_feed_command_warns_once_for_a_whole_file_even_from_a_utf_16_configuration() {
    let server = Server::with_config(TYPO);
    put(&server, "a.csv", "name,date,sum\n".to_owned() + &"ann,2026-01-05,7\n".repeat(50_000));
    let utf16 =
        format!("\u{feff}{TYPO}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    put(&server, "utf16.toml", utf16);
    for flags in [&[][..], &["--dry-run", "--config", "utf16.toml"]] {
        let said = said(&server.run(&[&["feed", "orders", "a.csv"], flags].concat()));
        assert!(said.lines().count() == 1 && said.contains("(50000 read)"), "{said}");
    }
}

fn follow(server: &Server, args: &[&str]) -> Child {
    let mut command = topkd();
    command.current_dir(server.directory()).args(["load", "s", "--follow", "--url", &server.url]);
    command.args(args).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn rotate(server: &Server, new_name: &str, text: &str) {
    fs::rename(server.directory().join("a.log"), server.directory().join(new_name)).unwrap();
    put(server, "a.log", text);
}

#[test]
fn a_slow_writer_loses_nothing_in_a_renamed_file_or_is_warned() {
    let server = Server::start(&[]);
    put(&server, "a.log.1", "old\n");
    put(&server, "a.log", "one\n");
    let loader = follow(&server, &["a.log", "a.log.1", "--resume", "state"]);
    wait_for(&server, "old:1 one:1");
    rotate(&server, "a.log.2", "two\n");
    wait_for(&server, "old:1 one:1 two:1");
    append(&server, "a.log.2", "cu");
    // This waits until an unfinished line counts as whole.
    wait_for(&server, "cu:1 old:1 one:1 two:1");
    append(&server, "a.log.2", "t\none\n");
    append(&server, "a.log.1", "old\n");
    wait_for(&server, "old:2 one:2 cu:1 two:1");
    signal(&loader, "INT");
    let output = loader.wait_with_output().unwrap();
    assert!(said(&output).contains("read without its end"), "{output:?}");

    let again = ["load", "s", "a.log", "a.log.1", "a.log.2", "--resume", "state"];
    assert!(printed(server.run(&again)).starts_with("Sent 0 events"));
}

#[test]
fn the_same_command_finds_the_files_that_were_rotated_while_it_did_not_run() {
    let server = Server::start(&[]);
    put(&server, "a.log.3", "never named\n");
    put(&server, "a.log", "one\n");
    let loader = follow(&server, &["a.log", "--resume", "state"]);
    wait_for(&server, "one:1");
    signal(&loader, "STOP");
    rotate(&server, "a.log.2", "two\n");
    rotate(&server, "a.log.1", "three\n");
    signal(&loader, "CONT");
    wait_for(&server, "one:1 three:1 two:1");
    signal(&loader, "INT");
    assert!(loader.wait_with_output().unwrap().status.success());

    append(&server, "a.log.2", "one\n");
    append(&server, "a.log", "three\n");
    rotate(&server, "a.log.0", "four\n");
    for sent in ["Sent 3 events", "Sent 0 events"] {
        let report = printed(server.run(&["load", "s", "a.log", "--resume", "state"]));
        assert!(report.starts_with(sent), "{report}");
    }
    wait_for(&server, "one:2 three:2 four:1 two:1");
}

#[test]
fn a_follower_says_when_it_gives_up_a_renamed_file_and_keeps_the_busy_one() {
    let server = Server::start(&[]);
    put(&server, "a.log", "a\n");
    let loader = follow(&server, &["a.log"]);
    wait_for(&server, "a:1");
    for rotation in 1..=18 {
        rotate(&server, &format!("a.log.{rotation}"), "b\n");
        append(&server, "a.log.1", "a\n");
        wait_for(&server, &format!("a:{} b:{rotation}", rotation + 1));
    }
    signal(&loader, "INT");
    let said = said(&loader.wait_with_output().unwrap());
    assert_eq!(said.matches("only 16 of the log's renamed files").count(), 1, "{said}");
}

#[test]
fn a_follower_warns_at_once_and_gives_the_final_count_at_its_end() {
    let server = Server::start(&[]);
    put(&server, "a.log", "path=/a took=9ms\n");
    let mut loader = follow(&server, &["a.log", "--item-field", "path", "--where", "took>5"]);
    let mut warnings = BufReader::new(loader.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(warnings.next().unwrap().contains("in 1 record,"));
    append(&server, "a.log", "path=/a took=9ms\npath=/b took=9\n");
    wait_for(&server, "/b:1");
    // Only the next chunk proves that the findings of this one have been taken.
    append(&server, "a.log", "path=/b took=9\n");
    wait_for(&server, "/b:2");
    signal(&loader, "INT");
    assert!(warnings.next().unwrap().contains("in 2 records,"));
    assert!(loader.wait().unwrap().success());
}
