//! Bugs that users met in other top-k systems, each kept as a test with the right answer.

use serde_json::json;
use topkd::sketch::{Algorithm, Digest, ErrorKind, Mode, Question, Range, Sketch, Threshold};

use crate::support::*;

fn each_algorithm(capacity: u64) -> impl Iterator<Item = Sketch> {
    Algorithm::ALL.iter().map(move |&algorithm| sized(algorithm, capacity))
}

#[test]
fn no_item_is_listed_twice() {
    for algorithm in CERTAIN {
        let sketch = fed(sized(algorithm, 10), &events("p q r p q q p s t s"));
        assert_eq!(listed(&sketch, 10), "p:3 q:3 s:2 r:1 t:1");
        assert!(sketch.top_k(10).unwrap().exact);
    }
}

#[test]
fn a_weighted_add_leaves_the_list_sorted() {
    for sketch in each_algorithm(100) {
        assert_eq!(listed(&fed(sketch, &events("a:7 b:5 c:4 d:9")), 4), "d:9 a:7 b:5 c:4");
    }
}

#[test]
fn a_stale_minimum_evicts_nothing() {
    let sketch = fed(sized(Algorithm::Integrated, 3), &events("a:90 b:45 c:42 c c c c c c d"));
    assert_eq!(listed(&sketch, 3), "a:90 c:48 d:46");
}

#[test]
fn a_large_k_is_not_cut_and_sizes_nothing() {
    let events: Vec<Event> = (0..100).map(|number| (name(number), 1)).collect();
    for sketch in each_algorithm(1024).map(|sketch| fed(sketch, &events)) {
        assert_eq!([50, usize::MAX].map(|k| sketch.top_k(k).unwrap().items.len()), [50, 100]);
    }
}

#[test]
fn noise_does_not_pass_for_a_ranking() {
    let events = events("x x y z a b c x x a a a n1 n2 n3 n4 n5 n6");
    for algorithm in CERTAIN {
        assert_sketch_is_true(&fed(sized(algorithm, 3), &events), &net_counts(&events), "noise");
    }
}

#[test]
fn a_huge_weight_is_one_step_and_ranks_first() {
    for sketch in each_algorithm(3) {
        let sketch = fed(sketch, &events("a b c d e huge:1000000000000"));
        assert_eq!(sketch.top_k(1).unwrap().items[0].item, "huge");
    }
}

#[test]
fn a_count_never_wraps() {
    for sketch in each_algorithm(8) {
        let mut sketch = fed(sketch, &events("a:4294967295 a"));
        assert_eq!(listed(&sketch, 1), "a:4294967296");
        let before = sketch.export();
        for weight in [i64::MAX, i64::MIN] {
            let error = sketch.apply(&batch(&[("b", 1), ("a", weight)]), 0).unwrap_err();
            assert_eq!(error.index(), Some(1));
        }
        assert_eq!(sketch.insert("a", u64::MAX).unwrap_err().kind(), ErrorKind::Overflow);
        assert_eq!(sketch.export(), before);
    }
}

#[test]
fn totals_at_the_limit_still_answer() {
    let fifth = i64::MAX / 5;
    for (&algorithm, capacity) in Algorithm::ALL.iter().flat_map(|a| [(a, 1), (a, 2)]) {
        let mut events: Vec<Event> = (0..5).map(|number| (name(number), fifth)).collect();
        if algorithm != Algorithm::SpaceSaving {
            events.extend((0..5).map(|number| (name(number * 2), -fifth)));
        }
        let sketch = Sketch::import(&fed(sized(algorithm, capacity), &events).export()).unwrap();
        assert!(sketch.top_k(3).unwrap().items.iter().all(|row| row.lower <= row.upper));
        if CERTAIN.contains(&algorithm) {
            assert_sketch_is_true(&sketch, &counts_for(algorithm, &events), algorithm.name());
        }
    }
}

#[test]
fn a_weight_of_zero_changes_nothing() {
    for sketch in each_algorithm(8) {
        assert_eq!(fed(sketch.clone(), &events("z:0")).export(), sketch.export());
    }
}

#[test]
fn a_delete_harms_no_other_item() {
    for algorithm in [Algorithm::Filtered, Algorithm::Integrated] {
        let sketch = fed(sized(algorithm, 8), &events("a:5 ghost:-3"));
        assert_eq!((listed(&sketch, 8).as_str(), sketch.estimate("ghost").upper), ("a:5", 0));
        assert_eq!((sketch.stats(0).total, sketch.stats(0).excess_deletes), (5, 3));
    }
}

#[test]
fn space_saving_rejects_a_delete_and_the_batch_with_it() {
    let mut sketch = sized(Algorithm::SpaceSaving, 8);
    let error = sketch.apply(&batch(&events("a:2 b a:-1")), 0).unwrap_err();
    assert_eq!((error.kind(), error.index()), (ErrorKind::InvalidEvent, Some(2)));
    assert_eq!(sketch.stats(0).inserted, 0);
}

#[test]
fn odd_items_and_empty_sketches_survive_a_reload() {
    for empty in each_algorithm(64) {
        let reloaded = Sketch::import(&empty.export()).unwrap();
        assert_eq!((reloaded.spec(), listed(&reloaded, 1).as_str()), (empty.spec(), ""));
        let sketch = fed(empty, &[("", 100), ("a\0", 7), ("a", 3), ("z", 0)]);
        assert_eq!(listed(&Sketch::import(&sketch.export()).unwrap(), 9), ":100 a\0:7 a:3");
    }
}

#[test]
fn a_merge_finds_an_item_that_is_top_in_neither_source() {
    for empty in each_algorithm(64) {
        let mut left = fed(empty.clone(), &events("x:5 z:4"));
        let right = fed(empty, &events("y:5 z:4"));
        let (question, mut sum) = (Question::top(1), Digest::default());
        for part in [&left, &right] {
            sum.add(part.digest(&question, Range::default(), 0).unwrap()).unwrap();
        }
        left.merge(&right).unwrap();
        assert_eq!(listed(&left, 1), "z:8");
        assert_eq!(sum.answer(&question).unwrap().items, left.top_k(1).unwrap().items);
    }
}

#[test]
fn a_rejected_merge_leaves_the_target_untouched() {
    let window = |step| json!({"window": {"span": "1h", "step": step}});
    let count_min = |seed| json!({"algorithm": "count-min", "seed": seed});
    for (target, source, kind) in [
        (json!({}), json!({}), ErrorKind::Overflow),
        (window("1m"), window("60s"), ErrorKind::Overflow),
        (json!({}), json!({"algorithm": "double"}), ErrorKind::Incompatible),
        (json!({}), window("1m"), ErrorKind::Incompatible),
        (window("1m"), window("2m"), ErrorKind::Incompatible),
        (count_min(1), count_min(2), ErrorKind::Incompatible),
    ] {
        let [mut target, source] = [target, source].map(|s| fed(sketch(s), &[("a", i64::MAX)]));
        let before = target.export();
        assert_eq!(target.merge(&source).unwrap_err().kind(), kind);
        assert_eq!(target.export(), before);
    }
}

#[test]
fn empty_sketches_merge_into_an_empty_one() {
    for mut sketch in each_algorithm(8) {
        sketch.merge(&sketch.clone()).unwrap();
        let reloaded = Sketch::import(&sketch.export()).unwrap();
        assert_eq!((listed(&reloaded, 1).as_str(), reloaded.stats(0).observed_alpha), ("", None));
    }
}

#[test]
fn a_share_is_read_as_a_decimal() {
    let sketch = fed(sized(Algorithm::Filtered, 8), &events("a:7 b:93"));
    let thresholds = [0.07, 0.071, 1.0, 1e-300].map(|s| sketch.heavy_hitters(s).unwrap().threshold);
    assert_eq!(thresholds, [7, 8, 100, 1].map(Some));
}

#[test]
fn invalid_questions_are_rejected() {
    let heavy = |threshold| Question::HeavyHitters { threshold, mode: Mode::default() };
    let shares = [0.0, -1.0, 1.5, f64::NAN].map(|share| heavy(Threshold::Share(share)));
    let long = Question::Query { items: vec!["x".repeat(4097)] };
    for question in shares.into_iter().chain([heavy(Threshold::Count(0)), Question::top(0), long]) {
        let error = sketch(json!({})).answer(&question, Range::default(), 0).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidQuery, "{question:?}");
    }
}

#[test]
fn deletes_of_unknown_items_do_not_take_what_is_proven_to_be_elsewhere() {
    for algorithm in [Algorithm::Filtered, Algorithm::Integrated] {
        let mut sketch = fed(sized(algorithm, 2), &events("hot:100 b:1 c:1 d:1"));
        (0..200).for_each(|_| sketch.delete("ghost", 1).unwrap());
        sketch.delete("hot", 40).unwrap();
        // The truth is 63, of which 60 and the last singleton are proven.
        assert!((61..=63).contains(&sketch.stats(0).total), "{algorithm}");
    }
}

#[test]
fn a_residual_guarantee_allows_for_a_top_that_is_not_tracked() {
    let spec = serde_json::json!({"epsilon": 0.5, "alpha": 1, "guarantee": "residual", "k": 1});
    let sketch = fed(sketch(spec), &events("a:2 b:2 c:5 d:5 e:5 c:-5 d:-5 e:-5"));
    assert_eq!((sketch.stats(0).max_error, sketch.stats(0).guarantee_holds), (2, false));
}

#[test]
fn an_estimate_does_not_outrank_a_certain_count() {
    for is_shuffled in [false, true] {
        let mut events: Vec<_> =
            (1..=100_000).map(|weight: i64| (weight.to_string(), weight)).collect();
        if is_shuffled {
            fastrand::Rng::with_seed(1).shuffle(&mut events);
        }
        let sketch = fed(sketch(json!({})), &events);
        assert_eq!(
            listed(&sketch, 5),
            "100000:100000 99999:99999 99998:99998 99997:99997 99996:99996"
        );
    }
}

#[test]
fn a_delete_before_its_insert_is_warned_of() {
    let sketch = fed(sketch(json!({})), &events("A:-5 A:5"));
    assert_eq!(listed(&sketch, 1), "A:5");
    assert!(sketch.top_k(1).unwrap().warnings[0].contains("`double`"));
}
