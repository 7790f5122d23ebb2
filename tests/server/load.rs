//! Real logs: over HTTP, by `topkd load`, and with no server.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::process::Stdio;

use crate::cli::{complaint, printed};
use crate::formats::gzip;
use crate::support::{Server, eventually, signal, topkd};

pub fn put(server: &Server, name: &str, content: impl AsRef<[u8]>) {
    let path = server.directory().join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

pub fn append(server: &Server, name: &str, content: &str) {
    let mut file = OpenOptions::new().append(true).open(server.directory().join(name)).unwrap();
    file.write_all(content.as_bytes()).unwrap();
}

pub fn wait_for(server: &Server, counts: &str) {
    eventually(counts, || {
        Some(server.get("s/topk")).is_some_and(|it| it.status == 200 && it.counts() == counts)
    });
}

#[test]
fn skipped_records_are_counted_by_reason_and_the_first_is_shown() {
    let server = Server::start(&[]);
    let body = "{\"u\":\"a\"}\n{\"u\":\"a\",\"t\":\"2999-01-01\"}\n{\"u\":\n{}\n{\"u\":\"a\"}\n";
    server.put("s", r#"{"window": {"span": "1h"}}"#).ok();
    let route = "s/events?item_field=u&time_field=t&format=ndjson";
    server.post(route, body).refused(400, "invalid_body");
    let reply = server.post(&format!("{route}&on_invalid=skip"), body).ok();
    assert_eq!((&reply["accepted"], &reply["skipped"]), (&2.into(), &3.into()));
    assert!(
        reply["warnings"][0].as_str().unwrap().contains("The first was line 3: invalid JSON"),
        "{reply}"
    );
    for reason in ["malformed", "missing_field", "refused"] {
        assert_eq!(
            server.metric(&format!("topkd_records_skipped_total{{reason=\"{reason}\"}}")),
            Some(1.0)
        );
    }

    put(&server, "in.csv", "item,time\nb,\nb,2999-01-01\nb,\n");
    let output = server.run(&["load", "s", "in.csv", "--on-invalid", "skip"]);
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("line 3: an event's time"),
        "{output:?}"
    );
    assert!(printed(output).contains("skipped 1 that the sketch refused"));
    assert_eq!(server.get("s/topk").counts(), "a:2 b:2");
}

#[test]
fn a_body_may_be_zlib() {
    let server = Server::start(&[]);
    let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(br#"{"item":"a"}{"item":"a"}"#).unwrap();
    let sender = server.with("content-encoding", "deflate");
    let stream = encoder.finish().unwrap();
    sender.post("s/events", [&stream[..], b"\n"].concat()).ok();
    sender.post("s/events", stream.repeat(2)).refused(400, "invalid_body");
    put(&server, "twice", stream.repeat(2));
    assert!(complaint(server.run(&["load", "t", "twice"])).contains("more data follows"));
    assert_eq!(server.get("s/topk").counts(), "a:2");
}

#[test]
fn a_directory_is_read_oldest_first_and_each_file_has_its_own_header() {
    let server = Server::start(&[]);
    put(&server, "logs/a.log.10.gz", gzip(b"item,weight\na,5\n"));
    put(&server, "logs/a.log.2", "weight;item\n-2;a\n");
    put(&server, "logs/a.log", "{\"item\": \"a\", \"weight\": -4}\n");
    put(&server, "logs/.hidden", "x\n");
    put(&server, "logs/more/b.txt", "b\n");
    let summary = printed(server.run(&["load", "s", "logs", "logs/a.log"]));
    assert!(summary.starts_with("Sent 4 events (csv, ndjson, lines)"), "{summary}");
    assert!(summary.contains("; 1 of the deleted weight in excess"), "{summary}");
    assert_eq!(server.get("s/topk").counts(), "b:1");
}

#[test]
fn a_load_goes_on_from_where_it_stopped() {
    let server = Server::start(&[]);
    let command = ["load", "s", "logs", "--resume", "logs/state"];
    put(&server, "logs/a.log", format!("item,weight\n{}b,x\nc,1\n", "a,1\n".repeat(100_000)));
    assert!(complaint(server.run(&command)).contains("line 100002"));
    printed(server.run(&[&command[..], &["--on-invalid", "skip"]].concat()));
    assert_eq!(server.get("s/topk").counts(), "a:100000 c:1");

    append(&server, "logs/a.log", "c,1\n");
    put(
        &server,
        "logs/a.log.1.gz",
        gzip(&fs::read(server.directory().join("logs/a.log")).unwrap()),
    );
    put(&server, "logs/a.log", "item,weight\nd,1\n");
    for sent in ["Sent 2 events", "Sent 0 events"] {
        assert!(printed(server.run(&command)).starts_with(sent));
        assert_eq!(server.get("s/topk").counts(), "a:100000 c:2 d:1");
    }
}

#[test]
fn a_state_file_of_the_last_release_is_resumed_whether_or_not_its_batch_arrived() {
    for has_arrived in [false, true] {
        let server = Server::start(&[]);
        put(&server, "a.txt", "a\nb\nc\n");
        let state = serde_json::json!({
            "sketch": "s", "producer": "load-1", "sequence": 2,
            "files": [{
                "path": server.directory().join("a.txt"),
                "fingerprint": {"bytes": 4, "hash": xxhash_rust::xxh3::xxh3_64(b"a\nb\n")},
                "next": 2, "pending": 3,
            }],
        });
        put(&server, "state", state.to_string());
        server.with("topkd-sequence", "load-1:1").post("s/events", r#"["a"]"#).ok();
        if has_arrived {
            server.with("topkd-sequence", "load-1:2").post("s/events", r#"["b"]"#).ok();
        }
        printed(server.run(&["load", "s", "a.txt", "--resume", "state"]));
        assert_eq!(server.get("s/topk").counts(), "a:1 b:1 c:1");
    }
}

#[test]
fn a_line_that_is_half_written_waits_for_a_later_run() {
    let server = Server::start(&[]);
    let command = ["load", "s", "a.txt", "--resume", "state"];
    put(&server, "a.txt", "/a\n/ho");
    assert!(String::from_utf8(server.run(&command).stderr).unwrap().contains("no line end"));
    append(&server, "a.txt", "me\n/z");
    printed(server.run(&command));
    assert_eq!(server.get("s/topk").counts(), "/a:1 /home:1");
    let file = fs::File::options().append(true).open(server.directory().join("a.txt")).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    printed(server.run(&command));
    assert_eq!(server.get("s/topk").counts(), "/a:1 /home:1 /z:1");
}

#[test]
fn a_follower_keeps_its_state_file_to_itself_and_misses_no_quick_rotation() {
    let server = Server::start(&[]);
    let command = ["load", "s", "a.txt", "--resume", "state"];
    put(&server, "a.txt", "one\n");
    let mut loader = topkd();
    loader.current_dir(server.directory()).args(command).args(["--follow", "--url", &server.url]);
    let loader = loader.stdout(Stdio::piped()).spawn().unwrap();
    wait_for(&server, "one:1");
    assert!(complaint(server.run(&command)).contains("another run is using it"));
    for line in ["two\n", "three\n"] {
        fs::remove_file(server.directory().join("a.txt")).unwrap();
        put(&server, "a.txt", line);
        std::thread::sleep(std::time::Duration::from_millis(700));
    }
    wait_for(&server, "one:1 three:1 two:1");
    signal(&loader, "INT");
    assert!(printed(loader.wait_with_output().unwrap()).starts_with("Sent 3 events"));
}

#[test]
fn a_load_that_is_killed_again_and_again_counts_each_line_once() {
    let server = Server::durable(&["--max-body", "4KiB"]);
    put(&server, "in.txt", "some item\n".repeat(60_000));
    let command = ["load", "s", "in.txt", "--resume", "state", "--url", &server.url];
    let total = || {
        Some(server.get("s"))
            .filter(|it| it.status == 200)
            .map_or(0, |it| it.ok()["total"].as_u64().unwrap())
    };
    for _ in 0..12 {
        let before = total();
        let mut loader = topkd()
            .current_dir(server.directory())
            .args(command)
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        while total() == before && loader.try_wait().unwrap().is_none() {}
        loader.kill().unwrap();
        loader.wait().unwrap();
    }
    printed(server.run(&command[..5]));
    assert_eq!(total(), 60_000);
}

#[test]
fn a_log_is_followed_through_rotation_and_truncation() {
    let server = Server::start(&[]);
    put(&server, "a.csv", "item,n\na,1\nb");
    let mut command = topkd();
    command.current_dir(server.directory()).args([
        "load",
        "s",
        "a.csv",
        "--follow",
        "--url",
        &server.url,
    ]);
    let loader = command.stdout(Stdio::piped()).spawn().unwrap();
    wait_for(&server, "a:1");
    append(&server, "a.csv", "b,1\n");
    wait_for(&server, "a:1 bb:1");

    fs::rename(server.directory().join("a.csv"), server.directory().join("a.csv.1")).unwrap();
    put(&server, "a.csv", "");
    append(&server, "a.csv.1", "a,1\n");
    append(&server, "a.csv", "n,item\n1,c\n");
    wait_for(&server, "a:2 bb:1 c:1");
    put(&server, "a.csv", "n,item\n1,d\n1,d\n1,d\n");
    wait_for(&server, "d:3 a:2 bb:1 c:1");
    signal(&loader, "INT");
    assert!(printed(loader.wait_with_output().unwrap()).starts_with("Sent 7 events"));
}

#[test]
fn a_dry_run_and_a_top_list_need_no_server() {
    let mut server = Server::start(&[]);
    server.kill();
    put(&server, "a.log", "path=/a/1 ms=0.5\npath=/a/2 ms=1\nlevel=info\npath=/b ms=0.25\n");
    let flags = [
        "--item",
        "{path|route}",
        "--weight-field",
        "ms",
        "--weight-scale",
        "100",
        "--on-missing",
        "skip",
    ];
    let shown = printed(server.run(&[&["load", "s", "a.log", "--dry-run"], &flags[..]].concat()));
    for words in [
        "format: logfmt",
        "fields: path, ms",
        "line 2  on arrival     100  /a/:id",
        "Would send 3 events",
    ] {
        assert!(shown.contains(words), "{shown}");
    }
    let table = printed(server.run(&[&["top", "--file", "a.log"], &flags[..]].concat()));
    assert!(table.contains("150  /a/:id") && table.contains("total 175, exact"), "{table}");
    let message = complaint(server.run(&[
        "top",
        "--file",
        "a.log",
        "--item-field",
        "pth",
        "--on-missing",
        "skip",
    ]));
    assert!(message.contains("Nothing matched") && message.contains("mean \"path\""), "{message}");
}

#[test]
fn a_window_can_count_local_days_and_an_unread_time_is_named() {
    let server = Server::start(&[]);
    let spec = r#"{"window": {"span": "7d", "step": "1d", "clock": "event", "offset": "+08:00"}}"#;
    let rows = "page,time\nsun,2026-01-04T23:30:00+08:00\nmon,2026-01-05T00:30:00+08:00\n\
                mon,2026-01-05T23:30:00+08:00\ntue,2026-01-06T00:30:00+08:00\n";
    put(&server, "in.csv", rows);
    printed(server.run(&[
        "load",
        "s",
        "in.csv",
        "--item-field",
        "page",
        "--time-field",
        "time",
        "--spec",
        spec,
    ]));
    server.post("copy/import", server.get("s/export").body).ok();
    for route in ["s/topk?", "copy/topk?", "/v1/topk?prefix=s&"] {
        let monday =
            server.get(&format!("{route}from=2026-01-04T16:00:00Z&to=2026-01-05T16:00:00Z"));
        assert_eq!(
            (monday.counts(), &monday.ok()["from"]),
            ("mon:2".into(), &"2026-01-04T16:00:00Z".into())
        );
    }
    let output = server.run(&["load", "t", "in.csv", "--item-field", "page", "--spec", spec]);
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("set --time-field to time"),
        "{output:?}"
    );
    let reply = server.post("t/events?item_field=page&format=csv", rows).ok();
    assert!(reply["warnings"].to_string().contains("set time_field to time"), "{reply}");
}
