//! Reads across sketches.

use fastrand::Rng;
use serde_json::json;
use topkd::sketch::{Algorithm, Digest, ErrorKind, Question, Range, Sketch};

use crate::support::*;

fn sum(sketches: &[Sketch], question: &Question) -> Digest {
    let mut sum = Digest::default();
    for sketch in sketches {
        sum.add(sketch.digest(question, Range::default(), 0).unwrap()).unwrap();
    }
    sum
}

#[test]
fn bounds_hold_for_a_sum_of_any_algorithms_sent_as_json() {
    for seed in 0..80 {
        let mut rng = Rng::with_seed(seed);
        let (mut sketches, mut truth, mut separate) = (Vec::new(), Counts::new(), Vec::new());
        for _ in 0..1 + seed % 5 {
            let algorithm = CERTAIN[rng.usize(..4)];
            let events = stream(&mut rng, 150, Deletes::Excessive.allowed_by(algorithm));
            match algorithm {
                Algorithm::Double => separate.extend(events.iter().cloned()),
                _ => counts_for(algorithm, &events)
                    .into_iter()
                    .for_each(|(item, count)| *truth.entry(item).or_default() += count),
            }
            sketches.push(fed(sized(algorithm, 1 + skewed(&mut rng, 80)), &events));
        }
        separate.sort_by_key(|(_, weight)| *weight < 0);
        for (item, weight) in separate {
            let count = truth.entry(item).or_default();
            *count = count.saturating_add_signed(weight);
        }
        let (here, there) = sketches.split_at(sketches.len() / 2);
        let ask = |question: &Question| {
            let sent = serde_json::to_string(&sum(there, question)).unwrap();
            let mut sum = sum(here, question);
            sum.add(serde_json::from_str(&sent).unwrap()).unwrap();
            sum.answer(question).unwrap()
        };
        assert_answers_are_true(ask, &truth, &format!("seed {seed}"));
    }
}

#[test]
fn a_delete_counted_separately_cancels_its_insert_in_another_sketch() {
    let sketches = ["a:5 b:1", "a:-3"].map(|it| fed(sized(Algorithm::Double, 4), &events(it)));
    for question in [Question::top(1), Question::Query { items: vec!["a".into()] }] {
        let answer = sum(&sketches, &question).answer(&question).unwrap();
        assert_eq!((answer.items[0].lower, answer.items[0].upper, answer.total), (2, 2, 3));
    }
}

#[test]
fn a_probable_part_makes_the_sum_probable() {
    let sketches = Algorithm::ALL.iter().map(|&algorithm| fed(sized(algorithm, 64), &[("a", 3)]));
    let question = Question::top(1);
    let answer = sum(&sketches.collect::<Vec<_>>(), &question).answer(&question).unwrap();
    assert_eq!((answer.items[0].count, answer.items[0].guaranteed), (24, false));
    assert!(answer.confidence.is_some_and(|confidence| (0.9..0.95).contains(&confidence)));
}

#[test]
fn a_pruned_sum_stays_small_and_true() {
    // 4,000 items of 4 KB each: five such sketches pass the limit of 64 MiB.
    let padding = "x".repeat(4080);
    let item = |number: i64| format!("{number}{padding}");
    let question = Question::top(5);
    let (mut digest, mut truth) = (Digest::default(), std::collections::HashMap::new());
    for part in [0, 1, 2, 3, 4, 0] {
        let numbers = part * 4000..(part + 1) * 4000;
        let events: Vec<Event> = numbers.clone().map(|n| (item(n), 1 + n % 97)).collect();
        numbers.for_each(|n| *truth.entry(n).or_insert(0) += 1 + n as u64 % 97);
        let sketch = fed(sized(Algorithm::Filtered, 4000), &events);
        digest.add(sketch.digest(&question, Range::default(), 0).unwrap()).unwrap();
    }
    assert!(digest.memory_bytes() < 80 << 20);
    let numbers = (0..20_000).step_by(41);
    let items = numbers.clone().map(item).collect();
    let answer = digest.answer(&Question::Query { items }).unwrap();
    assert!(!answer.exact);
    for (row, number) in answer.items.iter().zip(numbers) {
        assert!((row.lower..=row.upper).contains(&truth[&number]), "item {number}");
        assert!(row.upper - row.lower <= answer.max_error, "item {number}");
    }
    assert_eq!(digest.answer(&question).unwrap().items[0].count, 2 * 97);
    assert_eq!(digest.answer(&Question::top(20_000)).unwrap_err().kind(), ErrorKind::InvalidQuery);
}

#[test]
fn a_sum_past_the_limit_is_rejected() {
    let sketch = fed(sized(Algorithm::Filtered, 4), &[("a", i64::MAX)]);
    let digest = || sketch.digest(&Question::top(1), Range::default(), 0).unwrap();
    assert_eq!(digest().add(digest()).unwrap_err().kind(), ErrorKind::Overflow);
}

#[test]
fn a_digest_that_contradicts_itself_is_not_read() {
    let sketches = [fed(sized(Algorithm::Filtered, 4), &events("a:3 b:2"))];
    let valid = serde_json::to_value(sum(&sketches, &Question::top(1))).unwrap();
    for (pointer, value) in [
        ("/inserts/rows/1/0", json!("a")),
        ("/inserts/rows/0/2", json!(4)),
        ("/inserts/rows/0/3", json!(u64::MAX)),
        ("/inserts/extent/weight", json!(u64::MAX)),
        ("/inserts/extent/max_error", json!(6)),
    ] {
        let mut changed = valid.clone();
        *changed.pointer_mut(pointer).unwrap() = value;
        assert!(serde_json::from_value::<Digest>(changed).is_err(), "{pointer}");
    }
}
