//! A sum of unlike windows is true of the range that it states.

use serde_json::{Value, json};

use crate::support::Server;

const HOUR: i64 = 3600;
/// On a whole hour.
const START: i64 = 1_767_607_200;

fn window(server: &Server, name: &str, (span, step): (&str, &str), events: &[(i64, i64)]) {
    server
        .put(name, json!({"window": {"span": span, "step": step, "clock": "event"}}).to_string())
        .ok();
    let entry = |&(second, weight): &(i64, i64)| json!({"item": "x", "weight": weight, "time": START + second});
    server
        .post(&format!("{name}/insert"), Value::from_iter(events.iter().map(entry)).to_string())
        .ok();
}

/// The seconds that an answer covers, its interval, and whether it warns.
fn read(server: &Server, path: &str) -> ([i64; 2], [u64; 2], bool) {
    let answer = server.get(path).ok();
    let second =
        |end| answer[end].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second() - START;
    let bound = |end| answer["items"][0][end].as_u64().unwrap();
    (["from", "to"].map(second), ["lower", "upper"].map(bound), answer.get("warnings").is_some())
}

#[test]
fn unlike_steps_are_read_over_the_coarser_pane() {
    let server = Server::start(&[]);
    window(&server, "a.fine", ("2h", "1m"), &[(1, 100), (720, 1)]);
    window(&server, "a.coarse", ("6h", "1h"), &[(720, 1)]);
    for path in
        ["/v1/query?prefix=a.&item=x&last=1m", "/v1/topk?sketch=a.fine&sketch=a.coarse&last=1m"]
    {
        assert_eq!(read(&server, path), ([0, HOUR], [102, 102], true));
    }
}

#[test]
fn unequal_spans_and_nows_are_cut_to_what_all_still_hold() {
    let server = Server::start(&[]);
    window(&server, "a.long", ("2h", "1m"), &[(0, 5), (HOUR, 1)]);
    window(
        &server,
        "a.short",
        ("10m", "1m"),
        &[(0, 100), (500, 10), (1000, 10), (HOUR - 1, 2), (HOUR, 2)],
    );
    assert_eq!(
        read(&server, "/v1/query?prefix=a.&item=x"),
        ([HOUR - 600, HOUR + 60], [5, 5], true)
    );
    let forgotten = format!("/v1/query?prefix=a.&item=x&from={START}&to={}", START + 60);
    server.get(&forgotten).refused(400, "invalid_parameter");

    window(&server, "b.ahead", ("2h", "1m"), &[(0, 5), (HOUR, 1)]);
    window(&server, "b.behind", ("2h", "1m"), &[(0, 7)]);
    assert_eq!(read(&server, "/v1/query?prefix=b.&item=x&last=5m").1, [1, 1]);

    server.post("a.long/merge", r#"{"sources": ["a.short"]}"#).ok();
    assert_eq!(read(&server, "a.long/query?item=x"), ([1020, HOUR + 60], [5, 5], true));
    let (_, [lower, upper], warns) = read(&server, &format!("a.long/query?item=x&from={START}"));
    assert!(lower <= 130 && 130 <= upper && warns, "{lower} {upper}");
}

#[test]
fn falls_are_listed() {
    let server = Server::start(&[]);
    window(&server, "w", ("10m", "1m"), &[(30, 9), (90, 2)]);
    assert_eq!(server.get("w/trending?last=1m").ok()["items"], json!([]));
    assert_eq!(server.get("w/trending?last=1m&direction=down").ok()["items"][0]["change"], -7);
}
