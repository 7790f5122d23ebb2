//! Streams, exact counts, and the checks that every answer must pass.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde_json::{Value, json};
use topkd::sketch::{
    Algorithm, Answer, Batch, Mode, Question, Range, Rank, Sketch, Spec, Threshold,
};

pub type Event = (String, i64);
pub type Counts = BTreeMap<String, u64>;

/// The algorithms whose bounds are certain.
pub const CERTAIN: [Algorithm; 4] =
    [Algorithm::Filtered, Algorithm::Integrated, Algorithm::Double, Algorithm::SpaceSaving];

pub fn spec(value: Value) -> Spec {
    serde_json::from_value(value).unwrap()
}

pub fn sketch(value: Value) -> Sketch {
    Sketch::new(&spec(value)).unwrap()
}

pub fn sized(algorithm: Algorithm, capacity: u64) -> Sketch {
    sketch(json!({"algorithm": algorithm, "capacity": capacity}))
}

pub fn batch<S: AsRef<str>>(events: &[(S, i64)]) -> Batch {
    let mut batch = Batch::new();
    events.iter().for_each(|(item, weight)| batch.push(item.as_ref(), *weight).unwrap());
    batch
}

pub fn fed<S: AsRef<str>>(mut sketch: Sketch, events: &[(S, i64)]) -> Sketch {
    sketch.apply(&batch(events), 0).unwrap();
    sketch
}

/// Events from words such as `a` and `b:-3`.
pub fn events(words: &str) -> Vec<Event> {
    let event = |word: &str| {
        let (item, weight) = word.split_once(':').unwrap_or((word, "1"));
        (item.to_owned(), weight.parse().unwrap())
    };
    words.split_whitespace().map(event).collect()
}

/// The top items as words such as `a:5`.
pub fn listed(sketch: &Sketch, k: usize) -> String {
    let rows = sketch.top_k(k).unwrap().items;
    rows.iter().map(|row| format!("{}:{}", row.item, row.count)).collect::<Vec<_>>().join(" ")
}

/// A distinct item for each number, of lengths on both sides of the inline limit.
pub fn name(number: u64) -> String {
    match number % 7 {
        _ if number == 3 => String::new(),
        1 => format!("{number:\0<15}"),
        2 => format!("{number:\0<16}"),
        4 => format!("/é/{number}/{}", "x".repeat(number as usize % 90)),
        _ => number.to_string(),
    }
}

/// A number below `distinct`, each about as likely as Zipf's law says.
pub fn skewed(rng: &mut Rng, distinct: u64) -> u64 {
    (distinct as f64 + 1.0).powf(rng.f64()) as u64 - 1
}

#[derive(Clone, Copy, PartialEq)]
pub enum Deletes {
    None,
    /// No count goes below zero.
    Valid,
    /// A delete may exceed its item's count.
    Excessive,
}

impl Deletes {
    pub fn allowed_by(self, algorithm: Algorithm) -> Self {
        if algorithm == Algorithm::SpaceSaving { Self::None } else { self }
    }
}

/// A stream whose skew, weights, order and share of deletes are themselves random.
pub fn stream(rng: &mut Rng, len: usize, deletes: Deletes) -> Vec<Event> {
    let distinct = [3, 12, 60, 400][rng.usize(..4)];
    let (uniform, sorted, weighting) = (rng.u8(..4) == 0, rng.u8(..5) == 0, rng.u8(..5));
    let delete_share = if deletes == Deletes::None { 0.0 } else { rng.f64() * 0.6 };
    let draw = |_| if uniform { rng.u64(..distinct) } else { skewed(rng, distinct) };
    let mut numbers: Vec<u64> = (0..len).map(draw).collect();
    if sorted {
        numbers.sort_unstable();
    }
    let mut live = vec![0; distinct as usize];
    let events = numbers.into_iter().map(|number| {
        let mut weight = match weighting {
            0 | 1 => 1,
            2 => rng.i64(0..20),
            3 => rng.i64(1000..100_000),
            _ => 1 << rng.u32(..48),
        };
        if rng.f64() < delete_share {
            let max_delete = if deletes == Deletes::Valid { live[number as usize] } else { weight };
            weight = -weight.min(max_delete);
        }
        live[number as usize] += weight;
        (name(number), weight)
    });
    events.collect()
}

/// Counts that stop at zero at every step.
pub fn clamped_counts(events: &[Event]) -> Counts {
    let mut counts = Counts::new();
    for (item, weight) in events {
        let count = counts.entry(item.clone()).or_default();
        *count = count.saturating_add_signed(*weight);
    }
    counts
}

/// Each item's inserts less its deletes, clamped at zero.
pub fn net_counts<'a>(events: impl IntoIterator<Item = &'a Event>) -> Counts {
    let mut sums = BTreeMap::<&str, i64>::new();
    for (item, weight) in events {
        *sums.entry(item).or_default() += weight;
    }
    sums.into_iter().map(|(item, sum)| (item.to_owned(), sum.max(0) as u64)).collect()
}

/// The true counts, as this algorithm defines them.
pub fn counts_for(algorithm: Algorithm, events: &[Event]) -> Counts {
    match algorithm {
        Algorithm::Filtered | Algorithm::Integrated => clamped_counts(events),
        _ => net_counts(events),
    }
}

pub fn inserted(events: &[Event]) -> u64 {
    events.iter().map(|(_, weight)| weight.max(&0).unsigned_abs()).sum()
}

pub fn deleted(events: &[Event]) -> u64 {
    events.iter().map(|(_, weight)| weight.min(&0).unsigned_abs()).sum()
}

pub fn assert_sketch_is_true(sketch: &Sketch, truth: &Counts, case: &str) {
    assert_answers_are_true(|q| sketch.answer(q, Range::default(), 0).unwrap(), truth, case);
}

/// Asks every kind of question, and checks all that an answer claims.
pub fn assert_answers_are_true(ask: impl Fn(&Question) -> Answer, truth: &Counts, case: &str) {
    let count_of = |item: &str| truth.get(item).copied().unwrap_or(0);
    let checked = |question: Question| {
        let answer = ask(&question);
        assert_eq!((answer.exact, answer.confidence), (answer.max_error == 0, None), "{case}");
        for row in &answer.items {
            let (count, range) = (count_of(&row.item), row.lower..=row.upper);
            assert!(range.contains(&count), "{case}: {row:?} is truly {count}");
            assert!(range.contains(&(row.count as u64)), "{case}: {row:?}");
            assert!(row.upper - row.lower <= answer.max_error, "{case}: {row:?} is too wide");
        }
        answer
    };
    let highest_unlisted = |answer: &Answer| {
        let listed: Counts = answer.items.iter().map(|row| (row.item.clone(), 0)).collect();
        assert_eq!(listed.len(), answer.items.len(), "{case}: an item is listed twice");
        truth.iter().filter(|(item, _)| !listed.contains_key(*item)).map(|(_, &c)| c).max()
    };

    let items: Vec<String> = truth.keys().cloned().chain(["never seen".to_owned()]).collect();
    let all = checked(Question::Query { items: items.clone() });
    assert!(all.items.iter().map(|row| &row.item).eq(&items), "{case}");

    for (k, rank) in [(1, Rank::Count), (4, Rank::Lower), (9, Rank::Upper), (9999, Rank::Count)] {
        let top = checked(Question::TopK { k, rank });
        let order = top.items.iter().map(|row| match rank {
            Rank::Lower => (-(row.lower as i64), &row.item),
            Rank::Upper => (-(row.upper as i64), &row.item),
            _ => (-row.count, &row.item),
        });
        assert!(order.is_sorted() && top.items.len() <= k, "{case}: {top:?}");
        let unlisted = highest_unlisted(&top).unwrap_or(0);
        assert!(top.items.len() == k || unlisted <= top.max_error, "{case}: {top:?} is cut");
        for row in &top.items {
            assert!(row.upper > 0 && (!row.guaranteed || row.lower >= unlisted), "{case}: {row:?}");
        }
    }

    let threshold = Threshold::Share(0.1);
    let wide = checked(Question::HeavyHitters { threshold, mode: Mode::NoFalseNegatives });
    let min_count = wide.total.div_ceil(10).max(1);
    assert_eq!(wide.threshold, Some(min_count), "{case}");
    assert!(wide.complete == Some(true) || wide.max_error >= min_count, "{case}: {wide:?}");
    assert!(wide.complete == Some(false) || highest_unlisted(&wide) < Some(min_count), "{case}");
    let sure = checked(Question::HeavyHitters { threshold, mode: Mode::NoFalsePositives });
    assert!(
        sure.items.iter().all(|row| row.guaranteed && count_of(&row.item) >= min_count),
        "{case}"
    );
}
