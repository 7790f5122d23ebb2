//! `lower <= truth <= upper`, and the worst-case width, on any stream and after any merges.

use fastrand::Rng;
use serde_json::json;
use topkd::sketch::{Algorithm, Batch, Sketch};

use crate::support::*;

fn assert_within_worst_case(sketch: &Sketch, events: &[Event], capacity: u64, case: &str) {
    let (inserted, deleted) = (inserted(events), deleted(events));
    let worst = match sketch.spec().algorithm {
        Algorithm::Filtered => inserted * 8 / (7 * capacity),
        Algorithm::Double => inserted / capacity + deleted / capacity,
        _ => inserted / capacity,
    };
    let stats = sketch.stats(0);
    assert!(stats.max_error <= worst, "{case}: {stats:?} is over {worst}");
    assert_eq!((stats.inserted, stats.deleted), (inserted, deleted), "{case}");
    assert_eq!(stats.total + deleted, inserted + stats.excess_deletes, "{case}");
}

#[test]
fn bounds_hold_all_along_any_stream() {
    for (seed, algorithm) in (0..600).zip(CERTAIN.into_iter().cycle()) {
        let (mut rng, case) = (Rng::with_seed(seed), format!("{algorithm}, seed {seed}"));
        let deletes = [Deletes::Valid, Deletes::Excessive][rng.usize(..2)].allowed_by(algorithm);
        let events = stream(&mut rng, 500, deletes);
        let capacity = 1 + skewed(&mut rng, 40);
        let (mut sketch, mut done) = (sized(algorithm, capacity), 0);
        for end in [rng.usize(..30), rng.usize(30..500), 500] {
            sketch = fed(sketch, &events[done..end]);
            done = end;
            let truth = counts_for(algorithm, &events[..end]);
            assert_sketch_is_true(&sketch, &truth, &case);
            assert_within_worst_case(&sketch, &events[..end], capacity, &case);
            // A delete counts as excess only if it really had nothing to delete.
            let answer = sketch.top_k(usize::MAX).unwrap();
            assert!(answer.total <= truth.values().sum(), "{case}");
            // Only the rounding of a very wide interval may take the total below the sum of the
            // lower bounds.
            let lower_sum: u64 = answer.items.iter().map(|row| row.lower).sum();
            let is_separate = algorithm == Algorithm::Double;
            assert!(
                is_separate || answer.total >= lower_sum || answer.max_error >> 18 > 0,
                "{case}"
            );
            assert!(deletes == Deletes::Excessive || sketch.stats(0).excess_deletes == 0, "{case}");
        }
    }
}

#[test]
fn filtered_bounds_hold_with_any_number_of_cells_over_long_streams() {
    for seed in 0..40 {
        let (mut rng, case) = (Rng::with_seed(seed), format!("seed {seed}"));
        // The weights change twice, and with them the cells' unit.
        let events = [(); 3].map(|()| stream(&mut rng, 3000, Deletes::Excessive)).concat();
        let (capacity, cells) = (1 + skewed(&mut rng, 50), 1 + skewed(&mut rng, 5000));
        let mut sketch = sketch(json!({"capacity": capacity, "cells": cells, "seed": seed}));
        for end in [3000, 6000, 9000] {
            sketch = fed(sketch, &events[end - 3000..end]);
            assert_sketch_is_true(&sketch, &clamped_counts(&events[..end]), &case);
            assert_within_worst_case(&sketch, &events[..end], capacity, &case);
        }
    }
}

#[test]
fn answers_are_exact_while_the_items_fit() {
    for (seed, algorithm) in (0..120).zip(CERTAIN.into_iter().cycle()) {
        let deletes = Deletes::Excessive.allowed_by(algorithm);
        let events = stream(&mut Rng::with_seed(seed), 400, deletes);
        let truth = counts_for(algorithm, &events);
        let sketch = fed(sized(algorithm, truth.len() as u64), &events);
        assert_eq!(sketch.stats(0).max_error, 0, "{algorithm}, seed {seed}");
        assert_sketch_is_true(&sketch, &truth, &format!("{algorithm}, seed {seed}"));
    }
}

#[test]
fn a_table_of_over_65536_items_finds_each() {
    let events: Vec<Event> = (0..70_000).map(|n| (name(n), n as i64 + 1)).collect();
    let sketch = fed(sized(Algorithm::Filtered, 70_000), &events);
    assert!(events.iter().all(|(item, weight)| sketch.estimate(item).count == *weight));
}

#[test]
fn a_long_weighted_batch_gives_the_state_of_its_single_events() {
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let (max_weight, delete_percent) = (1 << rng.u32(1..40), [0, 10, 35, 55][rng.usize(..4)]);
        let event = |_| {
            let (rank, weight) = (skewed(&mut rng, 3000), rng.i64(0..=max_weight) >> rng.u32(..4));
            let item = format!("{rank:0width$}", width = rank as usize % 3 * 20);
            (item, if rng.u32(..100) < delete_percent { -weight } else { weight })
        };
        let events: Vec<_> = (0..6000).map(event).collect();
        let mut one_by_one = sized(Algorithm::Filtered, 8 << (seed % 7));
        let (mut at_once, mut batch) = (one_by_one.clone(), Batch::new());
        for (item, weight) in &events {
            let update = if *weight < 0 { Sketch::delete } else { Sketch::insert };
            update(&mut one_by_one, item, weight.unsigned_abs()).unwrap();
            batch.push(item, *weight).unwrap();
        }
        at_once.apply(&batch, 0).unwrap();
        assert!(one_by_one.export() == at_once.export(), "seed {seed}");
    }
}

#[test]
fn how_events_are_batched_changes_nothing() {
    for (seed, &algorithm) in (0..140).zip(Algorithm::ALL.iter().cycle()) {
        let mut rng = Rng::with_seed(seed);
        let deletes = [Deletes::None, Deletes::Excessive][rng.usize(..2)].allowed_by(algorithm);
        let events = stream(&mut rng, 1500, deletes);
        let mut one_by_one = sized(algorithm, 1 + skewed(&mut rng, 60));
        let at_once = fed(one_by_one.clone(), &events);
        for (item, weight) in &events {
            let update = if *weight < 0 { Sketch::delete } else { Sketch::insert };
            update(&mut one_by_one, item, weight.unsigned_abs()).unwrap();
        }
        assert!(one_by_one.export() == at_once.export(), "{algorithm}, seed {seed}");
    }
}

#[test]
fn bounds_hold_after_any_tree_of_merges_and_further_updates() {
    for (seed, algorithm) in (0..400).zip(CERTAIN.into_iter().cycle()) {
        let (mut rng, case) = (Rng::with_seed(seed), format!("{algorithm}, seed {seed}"));
        let deletes = Deletes::Valid.allowed_by(algorithm);
        let (min_capacity, uneven) = (1 + skewed(&mut rng, 24), rng.bool());
        let leaf = |_| {
            let capacity = min_capacity + if uneven { rng.u64(..20) } else { 0 };
            let len = rng.usize(..120);
            let events = stream(&mut rng, len, deletes);
            let spec = json!({"algorithm": algorithm, "capacity": capacity, "seed": rng.u8(..2)});
            (fed(sketch(spec), &events), events)
        };
        let mut forest: Vec<_> = (0..2 + seed % 5).map(leaf).collect();
        while forest.len() > 1 {
            let (source, source_events) = forest.swap_remove(rng.usize(..forest.len()));
            let (mut target, mut events) = forest.swap_remove(rng.usize(..forest.len()));
            target.merge(&source).unwrap();
            let len = rng.usize(..2) * 40;
            let more = stream(&mut rng, len, deletes);
            target = fed(Sketch::import(&target.export()).expect(&case), &more);
            events.extend(source_events.into_iter().chain(more));
            assert_sketch_is_true(&target, &net_counts(&events), &case);
            assert_within_worst_case(&target, &events, min_capacity, &case);
            forest.push((target, events));
        }
    }
}

#[test]
fn doubles_merge_when_deletes_went_to_another_sketch() {
    for seed in 0..50 {
        let events = stream(&mut Rng::with_seed(seed), 300, Deletes::Valid);
        let (inserts, deletes): (Vec<_>, Vec<_>) = events.iter().cloned().partition(|e| e.1 > 0);
        let mut merged = fed(sized(Algorithm::Double, 8), &deletes);
        merged.merge(&fed(sized(Algorithm::Double, 8), &inserts)).unwrap();
        assert_sketch_is_true(&merged, &net_counts(&events), &format!("seed {seed}"));
    }
}
