//! Changing a spec while the counts are kept.

use std::collections::HashMap;

use serde_json::{Value, json};
use topkd::sketch::Algorithm;

use crate::support::{Server, batch, eventually};

#[test]
fn bounds_hold_through_every_change_of_capacity_and_a_replay() {
    let (mut server, mut random) = (Server::durable(&[]), fastrand::Rng::with_seed(2));
    let mut answers = Vec::new();
    let window = json!({"span": "1h", "step": "1m", "clock": "event"});
    let plain = Algorithm::ALL.iter().map(|it| (it.name(), Value::Null));
    for (number, (algorithm, window)) in
        plain.chain([("filtered", window.clone()), ("double", window)]).enumerate()
    {
        let (name, mut exact) = (format!("s{number}"), HashMap::<String, i64>::new());
        server
            .put(
                &name,
                json!({"algorithm": algorithm, "capacity": 16, "window": window}).to_string(),
            )
            .ok();
        for (round, capacity) in [64, 5, 500, 23].into_iter().enumerate() {
            let events = (0..1000).map(|_| {
                let item = (200_f64.powf(random.f64()) as u32).to_string();
                let count = exact.entry(item.clone()).or_default();
                let deletes = algorithm != Algorithm::SpaceSaving.name();
                let weight = if deletes && *count > 0 && random.u8(..4) == 0 { -1 } else { 2 };
                *count += weight;
                json!({"item": item, "weight": weight, "time": 1_700_000_000 + 60 * round})
            });
            server.post(&format!("{name}/events"), Value::from_iter(events).to_string()).ok();
            let patched = server.patch(&name, json!({"capacity": capacity}).to_string()).ok();
            assert_eq!(patched["spec"]["capacity"], capacity);
            assert_eq!(patched["total"], exact.values().sum::<i64>(), "{algorithm}");
            let items = Value::from_iter(exact.keys().cloned()).to_string();
            let answer = server.post(&format!("{name}/query"), items).ok();
            let misses = answer["items"].as_array().unwrap().iter().filter(|row| {
                let [lower, upper] = ["lower", "upper"].map(|it| row[it].as_i64().unwrap());
                !(lower..=upper).contains(&exact[row["item"].as_str().unwrap()])
            });
            let allowed = if answer["confidence"].is_null() { 0 } else { exact.len() / 20 };
            assert!(misses.count() <= allowed, "{algorithm} at {capacity}");
        }
        answers.push(server.get(&format!("{name}/topk?k=100")).ok());
    }
    server.kill();
    let server = server.try_again().unwrap();
    for (number, answer) in answers.iter().enumerate() {
        assert_eq!(server.get(&format!("s{number}/topk?k=100")).ok(), *answer);
    }
}

#[test]
fn fields_are_set_kept_and_removed() {
    let server = Server::start(&[]);
    server.put("s", r#"{"epsilon": 0.1, "ttl": "1h"}"#).ok();
    server.post("s/insert", batch("a:3")).ok();
    let weight = || server.metric(r#"topkd_top_item_weight{sketch="s",item="a"}"#);
    let spec = server.patch("s", r#"{"metrics": {}, "unit": "ms"}"#).ok()["spec"].take();
    assert_eq!(
        [&spec["epsilon"], &spec["ttl"], &spec["unit"]],
        [&json!(0.1), &json!("1h"), &json!("ms")]
    );
    assert_eq!(weight(), Some(3.0));
    assert!(
        server
            .run(&["patch", "s", r#"{"metrics": null, "ttl": null, "capacity": 7}"#])
            .status
            .success()
    );
    let spec = server.get("s").ok()["spec"].take();
    assert!(spec["ttl"].is_null() && spec["epsilon"].is_null() && weight().is_none(), "{spec}");
    for bad in [
        r#"{"algorithm": "live"}"#,
        r#"{"capacity": 0}"#,
        r#"{"capacity": 18446744073709551615}"#,
        r#"{"metrics": {"last": "1m"}}"#,
    ] {
        server.patch("s", bad).refused(400, "invalid_spec");
    }
    assert_eq!(server.get("s").ok()["spec"], spec);
    server.patch("none", "{}").refused(404, "sketch_not_found");
    server.patch("s", r#"{"ttl": "100ms"}"#).ok();
    eventually("it expires", || server.metric("topkd_sketches") == Some(0.0));
}
