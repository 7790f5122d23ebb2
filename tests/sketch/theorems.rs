//! A sketch that is sized for a guarantee keeps it, merged or not, and a much smaller sketch does
//! not.

use fastrand::Rng;
use serde_json::{Value, json};
use topkd::sketch::{Algorithm, Sketch};

use crate::support::*;

const ALGORITHMS: [Algorithm; 3] = [Algorithm::Filtered, Algorithm::Integrated, Algorithm::Double];

/// Each item is inserted twice its count and deleted once, so alpha is 2. Shuffled.
fn half_deleted(counts: impl Iterator<Item = u64>) -> Vec<Event> {
    let mut numbers: Vec<usize> =
        counts.enumerate().flat_map(|(n, c)| vec![n; c as usize]).collect();
    Rng::with_seed(1).shuffle(&mut numbers);
    let unit = |number| [1, 1, -1].map(|weight| (name(number as u64), weight));
    numbers.into_iter().flat_map(unit).collect()
}

/// Checks that no error exceeds `allowed`, and that the stream is hard enough to cause some error.
fn assert_guarantee(sizing: &Value, events: &[Event], allowed: impl Fn(Algorithm) -> f64) {
    let truth = net_counts(events);
    for algorithm in ALGORITHMS {
        let mut spec = sizing.clone();
        spec["algorithm"] = json!(algorithm);
        let mut merged = sketch(spec.clone());
        for part in events.chunks(events.len() / 15 * 3) {
            merged.merge(&fed(sketch(spec.clone()), part)).unwrap();
        }
        for sketch in [fed(sketch(spec.clone()), events), merged] {
            let stats = sketch.stats(0);
            assert!(stats.max_error > 0, "{spec}: the stream is too easy");
            assert!(stats.max_error as f64 <= allowed(algorithm), "{spec}: {stats:?}");
            assert!(stats.guarantee_holds && stats.observed_alpha == Some(2.0), "{spec}");
            assert_sketch_is_true(&sketch, &truth, &spec.to_string());
        }
    }
}

#[test]
fn absolute_error_is_within_epsilon_of_the_total() {
    let events = half_deleted(std::iter::repeat_n(3, 1000));
    assert_guarantee(&json!({"epsilon": 0.02, "alpha": 2}), &events, |_| 0.02 * 3000.0);
    // The bound is tight: a tenth fewer counters than alpha / epsilon do not meet it.
    assert!(fed(sized(Algorithm::Integrated, 90), &events).stats(0).max_error > 60);
}

#[test]
fn residual_error_leaves_out_the_top_items() {
    let events = half_deleted([1500, 1000].into_iter().chain(std::iter::repeat_n(2, 800)));
    let sizing = json!({"epsilon": 0.05, "alpha": 2, "guarantee": "residual", "k": 2});
    assert_guarantee(&sizing, &events, |algorithm| {
        let divisor = if algorithm == Algorithm::Double { 4.0 } else { 2.0 };
        0.05 / 2.0 * (4100.0 - 2500.0 / divisor)
    });
}

#[test]
fn relative_error_is_within_epsilon_of_each_top_count() {
    // With exponent 1.5 a count falls by more than half at 1.6 times its rank.
    let count = |rank: i32| (4000.0 / f64::from(rank).powf(1.5)).ceil() as u64;
    let events = half_deleted((1..=1000).map(count));
    let sizing =
        json!({"epsilon": 0.2, "guarantee": "relative", "k": 3, "beta": 1.5, "gamma": 1.6});
    assert_guarantee(&sizing, &events, |_| 0.2 * count(3) as f64);
}

#[test]
fn no_heavy_hitter_is_missed_even_if_it_came_first_and_in_drips() {
    for algorithm in ALGORITHMS {
        let noise = |from: u64| (from..from + 40).map(|number| (name(number), 1));
        let drips =
            (0..50).flat_map(|round| events("heavy:3").into_iter().chain(noise(round * 40)));
        let mut events: Vec<Event> = drips.collect();
        events.extend((0..1000).map(|number| (name(number), -1)));
        let sketch = fed(sketch(json!({"algorithm": algorithm, "epsilon": 0.1})), &events);
        let heavy = sketch.heavy_hitters(0.11).unwrap();
        assert_eq!((heavy.total, heavy.complete), (1150, Some(true)), "{algorithm}");
        assert!(heavy.items.iter().any(|row| row.item == "heavy"), "{algorithm}");
    }
}

#[test]
fn the_guarantee_is_reported_broken_when_deletes_outgrow_the_plan() {
    let inserts: Vec<Event> = (0..2000).map(|number| (name(number), 1)).collect();
    let deletes: Vec<Event> = (0..1990).map(|number| (name(number), -1)).collect();
    for algorithm in ALGORITHMS {
        let sketch = fed(sketch(json!({"algorithm": algorithm, "epsilon": 0.05})), &inserts);
        assert!(sketch.stats(0).guarantee_holds, "{algorithm}");
        let stats = fed(sketch, &deletes).stats(0);
        assert_eq!((stats.guarantee_holds, stats.observed_alpha), (false, Some(200.0)));
    }
}

#[test]
fn the_merge_keeps_the_heavy_hitter_that_a_plain_union_loses() {
    for algorithm in CERTAIN {
        let mut merged = fed(sized(algorithm, 2), &events("x:10"));
        merged.merge(&fed(sized(algorithm, 2), &events("x:4 b:5 c:1"))).unwrap();
        let heavy = merged.heavy_hitters(0.6).unwrap();
        assert!(heavy.items[0].item == "x" && heavy.items[0].upper >= 14, "{algorithm}");
    }
}

fn linear(algorithm: Algorithm, seed: u64) -> Sketch {
    sketch(
        json!({"algorithm": algorithm, "epsilon": 0.05, "delta": 0.05, "seed": seed, "capacity": 16}),
    )
}

#[test]
fn linear_sketches_are_right_as_often_as_they_claim() {
    for algorithm in [Algorithm::CountMin, Algorithm::CountSketch] {
        let (mut asked, mut wrong) = (0, 0);
        for seed in 0..40 {
            let events = stream(&mut Rng::with_seed(seed), 600, Deletes::Valid);
            let sketch = fed(linear(algorithm, seed), &events);
            for (item, count) in net_counts(&events) {
                let row = sketch.estimate(&item);
                assert!(algorithm == Algorithm::CountSketch || row.count as u64 >= count);
                assert!(row.upper - row.lower <= sketch.stats(0).max_error && !row.guaranteed);
                asked += 1;
                wrong += usize::from(!(row.lower..=row.upper).contains(&count));
            }
            assert!(sketch.stats(0).guarantee_holds);
            assert!(sketch.top_k(1).unwrap().confidence >= Some(0.95));
        }
        assert!(wrong * 20 <= asked, "{algorithm}: {wrong} of {asked}");
    }
}

#[test]
fn linear_sketches_merge_without_loss_and_find_the_top() {
    let events = half_deleted([900, 600, 300].into_iter().chain(std::iter::repeat_n(1, 500)));
    for algorithm in [Algorithm::CountMin, Algorithm::CountSketch] {
        let whole = fed(linear(algorithm, 7), &events);
        let mut merged = fed(linear(algorithm, 7), &events[..3000]);
        merged.merge(&fed(linear(algorithm, 7), &events[3000..])).unwrap();
        assert!((0..503).map(name).all(|item| merged.estimate(&item) == whole.estimate(&item)));
        let top = merged.top_k(3).unwrap().items.into_iter().map(|row| row.item);
        assert!(top.eq((0..3).map(name)), "{algorithm}");
    }
}
