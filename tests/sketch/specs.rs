//! Resolving and sizing.

use serde_json::{Value, json};
use topkd::sketch::{Algorithm, ErrorKind, Spec, parse_duration_ms};

use crate::support::*;

fn resolved(value: Value) -> Value {
    serde_json::to_value(spec(value).resolve().unwrap()).unwrap()
}

#[test]
fn the_default_spec_shows_all_that_fixes_its_shape() {
    let expected = json!({"algorithm": "filtered", "capacity": 1024, "cells": 16384, "seed": 0});
    assert_eq!(resolved(json!({})), expected);
}

#[test]
fn sizes_follow_the_theorems() {
    let sizes = |value| {
        let spec = spec(value).resolve().unwrap();
        (spec.capacity.unwrap(), spec.delete_capacity)
    };
    let absolute = |algorithm| sizes(json!({"algorithm": algorithm, "epsilon": 0.1, "alpha": 3}));
    assert_eq!(absolute("integrated"), (30, None));
    assert_eq!(absolute("filtered"), (34, None));
    assert_eq!(absolute("double"), (60, Some(40)));
    let residual = |algorithm| json!({"algorithm": algorithm, "epsilon": 0.1, "guarantee": "residual", "k": 5});
    assert_eq!(sizes(residual("integrated")), (105, None));
    assert_eq!(sizes(residual("double")), (205, Some(105)));
    // 4 + zeta(2) * 4^2 * 2 / 0.1, as the tail may be the whole stream.
    let relative = |gamma| {
        json!({"algorithm": "integrated", "epsilon": 0.1, "guarantee": "relative",
               "k": 4, "beta": 2, "gamma": gamma})
    };
    assert_eq!(sizes(relative(1.5)), (531, None));
    // Here weights halve at ranks 2, 3 and 4, and the tail is (2 * 1.4 / 0.9 - 1) / 8 of that.
    assert_eq!(sizes(relative(1.1)), (143, None));
    let count_min = resolved(json!({"algorithm": "count-min", "epsilon": 0.01, "delta": 0.001}));
    assert_eq!((&count_min["width"], &count_min["depth"]), (&json!(272), &json!(7)));
}

#[test]
fn a_resolved_spec_resolves_to_itself() {
    let sizings = [
        json!({}),
        json!({"capacity": 7, "ttl": 90, "metrics": {}}),
        json!({"target_bytes": 300_000}),
        json!({"epsilon": 0.003}),
        json!({"epsilon": 0.1, "guarantee": "residual", "k": 3}),
        json!({"target_bytes": 3_000_000, "window": {"span": "90m"}}),
    ];
    let mut accepted = 0;
    for (algorithm, mut value) in
        Algorithm::ALL.iter().flat_map(|a| sizings.clone().map(|s| (a, s)))
    {
        value["algorithm"] = json!(algorithm);
        if let Ok(plan) = spec(value).plan() {
            let shown = serde_json::to_value(&plan.spec).unwrap();
            assert_eq!(resolved(shown.clone()), shown);
            assert!(plan.spec.target_bytes.is_none_or(|target| plan.bytes <= target));
            accepted += 1;
        }
    }
    // Four algorithms have no residual guarantee, and four take no window.
    assert_eq!(accepted, 8 * 6 - 8);
}

#[test]
fn a_wrong_spec_is_rejected_with_its_cause() {
    let window = json!({"span": "1h"});
    for (value, named) in [
        (json!({"capacity": 0}), "capacity"),
        (json!({"capacity": 4_294_967_295u64}), "capacity"),
        (json!({"epsilon": 1e-300}), "epsilon"),
        (json!({"epsilon": 0}), "epsilon"),
        (json!({"epsilon": 0.1, "alpha": 1e308}), "epsilon"),
        (json!({"epsilon": 0.1, "alpha": 0.5}), "alpha"),
        (json!({"alpha": 2}), "epsilon"),
        (json!({"epsilon": 0.1, "capacity": 5}), "capacity is 5"),
        (json!({"target_bytes": 50_000, "capacity": 5}), "capacity is 5"),
        (json!({"target_bytes": 50_000, "epsilon": 0.1}), "not both"),
        (json!({"target_bytes": 10}), "smallest"),
        (json!({"target_bytes": u64::MAX}), "largest"),
        (json!({"item_bytes": 8}), "target_bytes"),
        (json!({"epsilon": 0.1, "guarantee": "residual"}), "give k"),
        (json!({"epsilon": 0.1, "guarantee": "relative", "k": 2}), "beta"),
        (
            json!({"epsilon": 0.1, "guarantee": "relative", "k": 2, "beta": 1e9, "gamma": 1.5}),
            "raise",
        ),
        (json!({"delta": 0.1}), "count-min"),
        (json!({"algorithm": "count-min", "epsilon": 1e-7}), "width"),
        (json!({"algorithm": "count-sketch", "delta": 1e-300}), "delta"),
        (json!({"algorithm": "count-sketch", "depth": 4}), "odd"),
        (json!({"algorithm": "integrated", "window": window}), "integrated"),
        (json!({"algorithm": "count-min", "window": window}), "count-min"),
        (json!({"window": {"span": "1d", "step": "1s"}}), "longer step"),
        (json!({"window": {"span": "1m", "step": "1h"}}), "longer than"),
        (json!({"capacity": 4_000_000, "window": window}), "panes"),
        (json!({"metrics": {"top_k": 101}}), "top_k"),
    ] {
        let error = spec(value.clone()).resolve().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidSpec);
        assert!(error.to_string().contains(named), "{value}: {error}");
    }
    for unread in [json!({"capcity": 5}), json!({"ttl": "soon"}), json!({"window": {"spn": "1h"}})]
    {
        assert!(serde_json::from_value::<Spec>(unread).is_err());
    }
}

#[test]
fn durations_are_read_and_compared_by_length() {
    let read = ["500ms", "30s", "5m", "1h30m", "7d", "90"].map(|d| parse_duration_ms(d).unwrap());
    assert_eq!(read, [500, 30_000, 300_000, 5_400_000, 604_800_000, 90_000]);
    for wrong in ["", "0", "0s", "-5m", "1.5h", "m", "5 m", "5m3", "5é", "99999999999999999999d"] {
        assert!(parse_duration_ms(wrong).is_err(), "{wrong}");
    }
    assert_eq!(spec(json!({"ttl": "60s"})), spec(json!({"ttl": "1m"})));
    assert_eq!(resolved(json!({"window": {"span": "1h"}}))["window"]["step"], "1m");
}

/// A program that repeats its `PUT` after an upgrade must find the same spec.
#[cfg(target_pointer_width = "64")]
#[test]
fn a_memory_target_resolves_as_it_was_released() {
    let plain = resolved(json!({"target_bytes": 25_000}));
    assert_eq!((&plain["capacity"], &plain["cells"]), (&json!(258), &json!(5217)));
    let window =
        json!({"algorithm": "double", "target_bytes": 1_000_000, "window": {"span": "1h"}});
    assert_eq!(resolved(window)["capacity"], 80);
}
