//! Windows and trending against exact counts, on a clock that the test moves.

use fastrand::Rng;
use serde_json::json;
use topkd::sketch::{Algorithm, Batch, ErrorKind, Question, Range, Sketch};

use crate::support::*;

const START_MS: i64 = 1_800_000_000_000;
const SPAN_MS: i64 = 10_000;
const STEP_MS: i64 = 1000;

fn windowed(algorithm: Algorithm, capacity: u64, clock: &str) -> Sketch {
    let window = json!({"span": "10s", "step": "1s", "clock": clock});
    sketch(json!({"algorithm": algorithm, "capacity": capacity, "window": window}))
}

fn timed(events: &[(&str, i64, i64)]) -> Batch {
    let mut batch = Batch::new();
    events.iter().for_each(|&(item, w, at)| batch.push_at(item, w, START_MS + at).unwrap());
    batch
}

fn count(sketch: &Sketch, item: &str, range: Range, now_ms: i64) -> i64 {
    let question = Question::Query { items: vec![item.to_owned()] };
    sketch.answer(&question, range, START_MS + now_ms).unwrap().items[0].count
}

/// A sketch, with every event that it should have accepted.
struct Scenario {
    sketch: Sketch,
    accepted: Vec<(Event, i64)>,
    clock_ms: i64,
    now_ms: i64,
}

impl Scenario {
    /// Out-of-order times, some late and some ahead, under a clock that sometimes steps back.
    fn random(seed: u64, rng: &mut Rng) -> Self {
        let algorithm = [Algorithm::Filtered, Algorithm::Double, Algorithm::SpaceSaving];
        let (algorithm, by_events) = (algorithm[seed as usize % 3], seed % 2 == 1);
        let clock = if by_events { "event" } else { "server" };
        let sketch = windowed(algorithm, 1 + skewed(rng, 30), clock);
        let mut scenario = Self { sketch, accepted: Vec::new(), clock_ms: START_MS, now_ms: 0 };
        for events in stream(rng, 400, Deletes::Excessive.allowed_by(algorithm)).chunks(25) {
            scenario.clock_ms += rng.i64(-700..2500);
            if !by_events {
                scenario.now_ms = scenario.now_ms.max(scenario.clock_ms);
            }
            let (mut batch, mut late, timed_share) = (Batch::new(), 0, rng.u8(..3));
            for (item, weight) in events {
                let mut time = if by_events { scenario.clock_ms } else { scenario.now_ms };
                if rng.u8(..2) < timed_share {
                    time = scenario.clock_ms + 1500 - skewed(rng, 15_000) as i64;
                    batch.push_at(item, *weight, time).unwrap();
                } else {
                    batch.push(item, *weight).unwrap();
                }
                if *weight != 0 && time < scenario.now_ms - SPAN_MS {
                    late += 1;
                } else if *weight != 0 {
                    scenario.accepted.push(((item.clone(), *weight), time));
                    scenario.now_ms = scenario.now_ms.max(if by_events { time } else { 0 });
                }
            }
            assert_eq!(
                scenario.sketch.apply(&batch, scenario.clock_ms).unwrap().late,
                late,
                "seed {seed}"
            );
        }
        scenario
    }

    fn counts(&self, from: jiff::Timestamp, to: jiff::Timestamp) -> Counts {
        let covered = from.as_millisecond()..to.as_millisecond();
        net_counts(
            self.accepted.iter().filter(|(_, at)| covered.contains(at)).map(|(event, _)| event),
        )
    }

    fn assert_true_over(&self, range: Range, case: &str) -> (i64, i64) {
        let ask = |q: &Question| self.sketch.answer(q, range, self.clock_ms).unwrap();
        let answer = ask(&Question::top(1));
        let (from, to) = (answer.from.unwrap(), answer.to.unwrap());
        assert_answers_are_true(ask, &self.counts(from, to), case);
        (from.as_millisecond(), to.as_millisecond())
    }
}

#[test]
fn bounds_hold_over_any_range() {
    for seed in 0..150 {
        let (mut rng, case) = (Rng::with_seed(seed), format!("seed {seed}"));
        let scenario = Scenario::random(seed, &mut rng);
        let pane_start = |time_ms: i64| time_ms - time_ms % STEP_MS;
        let newest =
            scenario.accepted.iter().map(|(_, time)| *time).fold(scenario.now_ms, i64::max);
        let (oldest, end) = (pane_start(scenario.now_ms - SPAN_MS), pane_start(newest) + STEP_MS);
        assert_eq!(scenario.assert_true_over(Range::default(), &case), (oldest, end), "{case}");

        let last = rng.i64(1..SPAN_MS);
        let covered = scenario.assert_true_over(Range::last(last), &case);
        assert_eq!(covered, (pane_start(scenario.now_ms - last), end), "{case}");

        let from = scenario.now_ms - rng.i64(0..SPAN_MS + 2000);
        let to = from + rng.i64(1..6000);
        let covered = scenario.assert_true_over(Range::between(from, to), &case);
        let widened = (pane_start(from).max(oldest), (pane_start(to - 1) + STEP_MS).max(oldest));
        assert_eq!(covered, widened, "{case}");
    }
}

#[test]
fn bounds_hold_after_a_merge_and_a_reload() {
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let (mut scenario, other) =
            (Scenario::random(seed, &mut rng), Scenario::random(seed, &mut rng));
        scenario.sketch.merge(&other.sketch).unwrap();
        scenario.sketch = Sketch::import(&scenario.sketch.export()).unwrap();
        scenario.accepted.extend(other.accepted);
        scenario.assert_true_over(Range::default(), &format!("seed {seed}"));
        scenario.assert_true_over(Range::last(3000), &format!("seed {seed}"));
    }
}

#[test]
fn trending_bounds_every_change() {
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let scenario = Scenario::random(seed, &mut rng);
        let range = [Range::default(), Range::last(rng.i64(1..=5000))][rng.usize(..2)];
        let trend = scenario.sketch.trending(1000, range, scenario.clock_ms).unwrap();
        let (from, to) = (trend.from.as_millisecond(), trend.to.as_millisecond());
        assert_eq!(to - from, from - trend.previous_from.as_millisecond());
        let now = scenario.counts(trend.from, trend.to);
        let before = scenario.counts(trend.previous_from, trend.from);
        let get = |counts: &Counts, item: &str| counts.get(item).map_or(0, |&count| count as i64);
        let change = |item: &str| get(&now, item) - get(&before, item);
        for row in &trend.items {
            assert!((row.lower..=row.upper).contains(&change(&row.item)), "seed {seed}: {row:?}");
            assert!(row.upper.abs_diff(row.lower) <= trend.max_error, "seed {seed}: {row:?}");
            assert_eq!(row.change, row.current - row.previous);
        }
        assert!(trend.items.iter().map(|row| (-row.change, &row.item)).is_sorted());
        for item in now.keys().filter(|item| change(item) > trend.max_error as i64) {
            assert!(trend.items.iter().any(|row| row.item == *item), "seed {seed}: {item}");
        }
    }
}

#[test]
fn trending_needs_both_ranges_inside_the_span() {
    let sketch = windowed(Algorithm::Filtered, 8, "server");
    assert!(sketch.trending(3, Range::last(5000), START_MS).is_ok());
    for range in [Range::last(5001), Range::last(i64::MAX), Range::between(0, START_MS)] {
        let error = sketch.trending(3, range, START_MS).unwrap_err();
        assert!(error.to_string().contains("at most the last 5s"), "{error}");
    }
}

#[test]
fn a_delete_counts_at_its_own_time() {
    let mut sketch = windowed(Algorithm::Filtered, 8, "server");
    let events = [("a", 5, 0), ("b", 5, 0), ("a", -2, 3000), ("b", -5, 0), ("b", 1, 3000)];
    sketch.apply(&timed(&events), START_MS + 3000).unwrap();
    let both = |range| ["a", "b"].map(|item| count(&sketch, item, range, 3000));
    assert_eq!(both(Range::default()), [3, 1]);
    assert_eq!(both(Range::between(START_MS, START_MS + 1000)), [5, 0]);
    assert_eq!(both(Range::last(1000)), [0, 1]);
}

#[test]
fn panes_expire_with_no_writes() {
    let mut sketch = windowed(Algorithm::Filtered, 8, "server");
    let empty_bytes = sketch.memory_bytes();
    sketch.apply(&timed(&[("a", 1, 500)]), START_MS + 500).unwrap();
    assert_eq!(sketch.next_expiry_ms(), Some(START_MS + 11_000));
    assert_eq!([10_999, 11_000].map(|now| count(&sketch, "a", Range::default(), now)), [1, 0]);
    sketch.advance(START_MS + 10_999);
    assert!(sketch.memory_bytes() > empty_bytes);
    sketch.advance(START_MS + 11_000);
    assert_eq!((sketch.memory_bytes(), sketch.next_expiry_ms()), (empty_bytes, None));
}

#[test]
fn a_clock_that_steps_back_loses_nothing() {
    let mut sketch = windowed(Algorithm::Filtered, 8, "server");
    sketch.apply(&batch(&[("a", 1)]), START_MS).unwrap();
    assert_eq!(sketch.apply(&batch(&[("a", 1)]), START_MS - 3_600_000).unwrap().late, 0);
    assert_eq!(count(&sketch, "a", Range::last(1), -3_600_000), 2);
}

#[test]
fn a_time_far_from_the_clock_rejects_the_batch() {
    for clock in ["server", "event"] {
        let mut sketch = windowed(Algorithm::Filtered, 8, clock);
        let before = sketch.export();
        for far in [300_001, i64::MAX - START_MS, i64::MIN / 2] {
            let error = sketch.apply(&timed(&[("a", 1, 0), ("b", 1, far)]), START_MS).unwrap_err();
            assert_eq!((error.kind(), error.index()), (ErrorKind::InvalidEvent, Some(1)));
        }
        assert_eq!(sketch.export(), before);
        sketch.apply(&timed(&[("b", 1, 300_000)]), START_MS).unwrap();
        assert_eq!(count(&sketch, "b", Range::last(1000), 0), 1);
    }
}

#[test]
fn a_window_from_the_future_is_noticed() {
    let mut sketch = windowed(Algorithm::Filtered, 8, "server");
    sketch.apply(&batch(&[("a", 1)]), START_MS + 300_001).unwrap();
    assert_eq!(sketch.check_clock(START_MS).unwrap_err().kind(), ErrorKind::InvalidExport);
    assert!(sketch.check_clock(START_MS + 1).is_ok());
}

#[test]
fn extreme_clocks_and_ranges_are_answered() {
    let extremes = [i64::MIN, -1, 0, i64::MAX];
    for (span, step) in [("3650d", "3650d"), ("1ms", "1ms")] {
        for clock_ms in extremes {
            let mut sketch = sketch(json!({"window": {"span": span, "step": step}}));
            sketch.apply(&batch(&[("a", 1)]), clock_ms).unwrap();
            for range in [Range::last(i64::MAX), Range::between(i64::MIN, i64::MAX)] {
                let answer = sketch.answer(&Question::top(1), range, clock_ms).unwrap();
                assert!(answer.from < answer.to, "{answer:?}");
            }
            assert_eq!(listed(&Sketch::import(&sketch.export()).unwrap(), 1), "a:1");
        }
    }
}

#[test]
fn a_range_needs_a_window_and_must_make_sense() {
    let rejected = |sketch: &Sketch, range| sketch.answer(&Question::top(1), range, 0).unwrap_err();
    assert!(
        rejected(&sized(Algorithm::Filtered, 8), Range::last(1)).to_string().contains("window")
    );
    let mut both = Range::last(5);
    both.from_ms = Some(0);
    for range in [Range::last(0), Range::between(5, 5), both] {
        let error = rejected(&windowed(Algorithm::Double, 8, "event"), range);
        assert_eq!(error.kind(), ErrorKind::InvalidQuery);
    }
}
