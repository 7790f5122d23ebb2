//! The unbiased algorithms' mean and variance over seeds.

use fastrand::Rng;
use serde_json::json;
use topkd::sketch::Sketch;
use topkd::sketch::classic::UnbiasedSpaceSaving;

use crate::support::*;

const SEEDS: u64 = 1500;
const ITEMS: u64 = 40;

fn weighted_stream() -> Vec<Event> {
    let mut rng = Rng::with_seed(5);
    let mut events = Vec::new();
    for _ in 0..100 {
        let (item, weight) = (name(skewed(&mut rng, ITEMS)), rng.i64(1..6));
        events.push((item.clone(), weight));
        events.extend(rng.bool().then_some((item, -weight)));
    }
    events
}

/// Checks that each item's mean is within 4.5 standard errors of the truth, and its variance at
/// most `max_variance`.
fn assert_unbiased(runs: &[Vec<i64>], truth: &Counts, max_variance: f64) {
    for number in 0..ITEMS {
        let counts = || runs.iter().map(|run| run[number as usize] as f64);
        let mean = counts().sum::<f64>() / SEEDS as f64;
        let variance = counts().map(|count| (count - mean).powi(2)).sum::<f64>() / SEEDS as f64;
        let count = truth.get(&name(number)).copied().unwrap_or(0) as f64;
        let allowed = 4.5 * (variance / SEEDS as f64).sqrt();
        assert!((mean - count).abs() <= allowed, "item {number}: {mean} for {count}");
        assert!(
            variance <= max_variance,
            "item {number}: variance {variance} is over {max_variance}"
        );
    }
}

fn assert_double_is_unbiased(build: impl Fn(Sketch, &[Event]) -> Sketch) {
    let events = weighted_stream();
    let truth = net_counts(&events);
    let (mut runs, mut wrong) = (Vec::new(), 0);
    for seed in 0..SEEDS {
        let spec = json!({"algorithm": "unbiased-double", "capacity": 8, "seed": seed});
        let sketch = build(sketch(spec), &events);
        let rows: Vec<_> = (0..ITEMS).map(|number| sketch.estimate(&name(number))).collect();
        let count = |item: &str| truth.get(item).copied().unwrap_or(0);
        wrong += rows.iter().filter(|r| !(r.lower..=r.upper).contains(&count(&r.item))).count();
        runs.push(rows.iter().map(|row| row.count).collect::<Vec<_>>());
    }
    let error = (inserted(&events) + deleted(&events)) as f64 / 8.0;
    assert_unbiased(&runs, &truth, error * error);
    assert!(runs.iter().flatten().any(|&count| count < 0), "counts are clipped");
    assert!(wrong as u64 * 20 <= SEEDS * ITEMS, "{wrong} intervals are wrong");
}

#[test]
fn unbiased_double_is_unbiased() {
    assert_double_is_unbiased(fed);
}

#[test]
fn unbiased_double_is_unbiased_after_merges_and_further_updates() {
    assert_double_is_unbiased(|empty, events| {
        let mut merged = fed(empty.clone(), &events[..40]);
        merged.merge(&fed(empty.clone(), &events[40..80])).unwrap();
        let mut smaller = empty.spec().clone().with_capacity(6);
        smaller.delete_capacity = None;
        merged.merge(&fed(Sketch::new(&smaller).unwrap(), &events[80..120])).unwrap();
        fed(merged, &events[120..])
    });
}

#[test]
fn unbiased_space_saving_is_unbiased() {
    let events: Vec<Event> = weighted_stream().into_iter().filter(|event| event.1 > 0).collect();
    let run = |seed| {
        let mut summary = UnbiasedSpaceSaving::new(8, seed).unwrap();
        events.iter().for_each(|(item, weight)| summary.insert(item, *weight as u64).unwrap());
        (0..ITEMS).map(|number| summary.estimate(&name(number)) as i64).collect()
    };
    let error = inserted(&events) as f64 / 8.0;
    assert_unbiased(&(0..SEEDS).map(run).collect::<Vec<_>>(), &net_counts(&events), error * error);
}

#[test]
fn probable_bounds_guarantee_no_row() {
    let sketch = fed(sketch(json!({"algorithm": "unbiased-double"})), &events("a:5 b:2 a:-1"));
    let top = sketch.top_k(2).unwrap();
    assert_eq!((listed(&sketch, 2).as_str(), top.confidence), ("a:4 b:2", Some(0.95)));
    assert!(top.items.iter().all(|row| !row.guaranteed));
}
