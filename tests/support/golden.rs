//! What the golden data holds, and the check of a server that has opened it.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};
use topkd::sketch::Algorithm;

use super::{Client, batch, distinct, eventually};

pub fn folders() -> Vec<PathBuf> {
    let folders = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden"));
    let folders: Vec<_> = folders.unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!folders.is_empty());
    folders
}

pub fn names(client: &Client) -> Vec<String> {
    let page = client.get("/v1/sketches").ok();
    let sketches = page["sketches"].as_array().unwrap().iter();
    sketches.map(|sketch| sketch["name"].as_str().unwrap().into()).collect()
}

/// Later releases may add fields.
#[track_caller]
fn assert_contains(found: &Value, expected: &Value, place: &str) {
    match expected {
        Value::Object(fields) => fields.iter().for_each(|(key, expected)| {
            assert_contains(&found[key], expected, &format!("{place}.{key}"));
        }),
        Value::Array(rows) => {
            assert_eq!(found.as_array().unwrap().len(), rows.len(), "{place}");
            rows.iter().enumerate().for_each(|(at, row)| assert_contains(&found[at], row, place));
        }
        _ => assert_eq!(found, expected, "{place}"),
    }
}

pub fn check_answers(client: &Client, folder: &Path) {
    assert_eq!(names(client).len(), fs::read_dir(folder.join("exports")).unwrap().count());
    check_old_answers(client, folder);
}

/// The same for a server that may have other sketches too.
pub fn check_old_answers(client: &Client, folder: &Path) {
    let answers: Map<String, Value> =
        serde_json::from_slice(&fs::read(folder.join("answers.json")).unwrap()).unwrap();
    for (path, expected) in &answers {
        assert_contains(&client.get(path).ok(), expected, path);
    }
}

/// The configuration of a server that writes golden data. A server that opens it needs none.
pub const CONFIG: &str = r#"
    feeds = [{ name = "f", counts = [{ sketch = "fed.{to}", item = "{item}", max_sketches = 2 }] }]
    quotas = [{ prefix = "forgetful", max_memory = "16KiB" }]"#;

/// What format 3 added: tiers, a logged change of spec, two states of `live`, a feed's placements,
/// and retry records that are forgotten early.
pub fn write_format_3(client: &Client, round: usize) {
    let tiers = json!([{"step": "1s", "span": "4s"}, {"step": "20s", "span": "1m"}]);
    let window = json!({"span": "4m", "step": "1m", "clock": "event", "tiers": tiers});
    let tiered = format!("tiered.{round}");
    client.put(&tiered, json!({"capacity": 3, "window": window}).to_string()).ok();
    let events = (0..300).map(|at| {
        let weight = if at % 7 == 0 { -1 } else { 2 };
        json!({"item": (at * at % 31).to_string(), "weight": weight, "time": 1_700_000_000 + at})
    });
    client.post(&format!("{tiered}/events"), Value::from_iter(events).to_string()).ok();
    client.patch(&tiered, r#"{"unit": "bytes"}"#).ok();

    let drained = "a b c d e f a:-1 b:-1 c:-1 d:-1 e:-1 f:-1 x:2";
    for (name, events) in [("harmless", "a:3 b:-1"), ("drained", drained)] {
        let name = format!("{name}.{round}");
        client.put(&name, r#"{"algorithm": "live", "capacity": 2}"#).ok();
        client.post(&format!("{name}/events"), batch(events)).ok();
    }

    let records = ["a", "b", "c"].map(|to| json!({"to": to, "item": "x"}));
    let keyed = |key: String| client.with("idempotency-key", &key);
    keyed(round.to_string()).post("/v1/feeds/f", json!(records).to_string()).ok();
    // Some systems allow no colon in the name of an export's file.
    assert_eq!(client.delete("fed.:other").status, 204);

    client.put("forgetful", r#"{"capacity": 2}"#).ok();
    for number in 0..80 {
        keyed(format!("{round}.{number}")).post("forgetful/insert", batch("a")).ok();
    }
    let keys = || client.get("forgetful").ok()["idempotency_keys"].as_u64();
    eventually("some keys are forgotten", || keys() < Some(80));
}

/// What format 2 added: sequences, units, a recent range for metrics, an offset, and a logged merge.
pub fn write_format_2(client: &Client) {
    let window = json!({"span": "2d", "step": "1d", "clock": "event", "offset": "+08:00"});
    client.put("zoned", json!({"capacity": 4, "window": window}).to_string()).ok();
    let events = (0..40)
        .map(|at| json!({"item": (at * at % 7).to_string(), "time": 1_700_000_000 + 3000 * at}));
    client
        .with("topkd-sequence", "golden:1")
        .post("zoned/insert", Value::from_iter(events).to_string())
        .ok();
    client.patch("zoned", r#"{"capacity": 5, "unit": "ms", "metrics": {"last": "1d"}}"#).ok();
    // Only a merge into a large sketch is logged as such.
    client.put("large", r#"{"capacity": 200}"#).ok();
    client.post("large/insert", distinct(0..70, 4000)).ok();
    client.post("large/merge", r#"{"sources": ["filtered"]}"#).ok();
    client.patch("large", r#"{"capacity": 3}"#).ok();
}

/// Every algorithm and every kind of command. No answer depends on today's date.
pub fn write_round(client: &Client, round: usize) {
    let event = |at: usize| {
        let item = ["a", "b", "", "é\0", "c", "an item too long to be held inline"][at % 6];
        let item = format!("{item}{}", "'".repeat(at * at % 13 / 3));
        json!({"item": item, "weight": 1 + at % 4, "time": 1_700_000_000 + 200 * round + at})
    };
    let events = |count| Value::from_iter((0..count).map(event)).to_string();
    for &algorithm in Algorithm::ALL {
        let mut specs = vec![(algorithm.to_string(), json!(null))];
        if !matches!(algorithm.name(), "integrated" | "count-min" | "count-sketch" | "live") {
            let window = json!({"span": "4m", "step": "2m", "clock": "event"});
            specs.push((format!("{algorithm}.window"), window));
        }
        for (name, window) in specs {
            let spec = json!({"algorithm": algorithm, "capacity": 6, "window": window});
            client.put(&name, spec.to_string()).ok();
            let keyed = client.with("idempotency-key", &round.to_string());
            keyed.post(&format!("{name}/insert"), events(90)).ok();
            if algorithm != Algorithm::SpaceSaving {
                client.post(&format!("{name}/delete"), events(20)).ok();
            }
        }
    }
    client.put("huge", r#"{"epsilon": 0.9, "metrics": {"top_k": 2}}"#).ok();
    let ties = ["z", "y", "x", "w"].map(|item| format!("{item}:1152921504606846975"));
    client.post("huge/insert", batch(&ties.join(" "))).ok();
    client.post("merged/merge", r#"{"sources": ["filtered"]}"#).ok();
    client.post("restored/restore?replace=true", client.get("double/backup").body).ok();
    for name in ["emptied", "dropped"] {
        client.post(&format!("{name}/insert"), events(3)).ok();
    }
    client.post("emptied/reset", "").ok();
    assert_eq!(client.with("idempotency-key", &round.to_string()).delete("dropped").status, 204);
    client.put("expired", r#"{"ttl": "2s", "window": {"span": "100ms"}}"#).ok();
    client.post("expired/insert", batch("a")).ok();
    let lasting = names(client).iter().filter(|&name| name != "expired").count();
    eventually("it expires", || client.metric("topkd_sketches") == Some(lasting as f64));
}
