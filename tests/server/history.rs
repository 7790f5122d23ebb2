//! Histories, against exact counts.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::support::{Server, batch};

const START: u64 = 1_699_999_800;
const WINDOW: &str =
    r#"{"capacity": 8, "window": {"span": "20m", "step": "1m", "clock": "event"}}"#;

#[test]
fn every_point_holds_for_one_sketch_and_for_a_sum() {
    let (server, mut random) = (Server::start(&[]), fastrand::Rng::with_seed(1));
    let mut exact = HashMap::<(&str, String, u64), i64>::new();
    for name in ["w.1", "w.2"] {
        server.put(name, WINDOW).ok();
        let mut events = Vec::new();
        // One minute stays empty.
        for minute in (0..12).filter(|&minute| minute != 5) {
            for _ in 0..300 {
                let item = (40_f64.powf(random.f64()) as u32).to_string();
                let count = exact.entry((name, item.clone(), minute)).or_default();
                let weight = if *count > 0 && random.u8(..4) == 0 { -1 } else { random.i64(1..4) };
                *count += weight;
                events.push(json!({"item": item, "weight": weight, "time": START + 60 * minute}));
            }
        }
        server.post(&format!("{name}/events"), Value::from(events).to_string()).ok();
    }
    for (route, names) in
        [("w.1/history?", &["w.1"][..]), ("/v1/history?prefix=w.&", &["w.1", "w.2"])]
    {
        for (items, rows, minutes) in [("k=3", 3, 1), ("item=30&item=1&item=none&item=1", 4, 3)] {
            let path = format!("{route}{items}&step={minutes}m&from={START}&to={}", START + 720);
            let history = server.get(&path).ok();
            assert_eq!(history["from"], "2023-11-14T22:10:00Z");
            assert_eq!(history["to"], "2023-11-14T22:22:00Z");
            assert_eq!(history["items"].as_array().unwrap().len(), rows);
            for series in history["items"].as_array().unwrap() {
                let (item, points) = (&series["item"], series["points"].as_array().unwrap());
                assert_eq!(points.len() as u64, 12 / minutes);
                for (point, step) in points.iter().zip(0..) {
                    let within = exact.iter().filter(|((name, other, minute), _)| {
                        names.contains(name) && item == other && minute / minutes == step
                    });
                    let count: i64 = within.map(|(_, count)| count).sum();
                    let [lower, upper] = ["lower", "upper"].map(|it| point[it].as_i64().unwrap());
                    assert!((lower..=upper).contains(&count), "{path}: {item} {count} {point}");
                    assert!(item != "1" || 2 * lower >= count, "{path}: {count} {point}");
                }
            }
        }
    }
    let table = server.run(&["history", "w.", "1", "--prefix", "--last", "1m"]).stdout;
    assert!(String::from_utf8(table).unwrap().contains("2023-11-14T22:21:00Z"));
}

#[test]
fn a_history_that_cannot_be_given_says_why() {
    let server = Server::start(&[]);
    server.post("plain/insert", batch("a")).ok();
    server.put("w", r#"{"window": {"span": "1h", "step": "1m"}}"#).ok();
    for (path, cause) in [
        ("plain/history", "window"),
        ("/v1/history?prefix=", "window"),
        ("w/history?step=90s", "multiple"),
        ("w/history?item=a&k=1", "not both"),
        ("w/history?k=1001", "1000 items"),
        ("w/history?to=9000-01-01T00:00:00Z", "limit"),
    ] {
        let refusal = server.get(path).refused(400, "invalid_parameter");
        assert!(refusal["detail"].as_str().unwrap().contains(cause), "{refusal}");
    }
    server.get("none/history").refused(404, "sketch_not_found");
    assert_eq!(server.get("/v1/history?prefix=none").ok()["items"], json!([]));
}
