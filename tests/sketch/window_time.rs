//! Windows under unfinished panes, expired inserts and wrong times.

use serde_json::json;
use topkd::sketch::{Applied, Batch, Question, Range, Sketch, Trend};

use crate::support::sketch;

/// A time on a whole hour.
const START_MS: i64 = 1_800_000_000_000;
const DAY: i64 = 86_400;

fn window(clock: &str) -> Sketch {
    sketch(json!({"window": {"span": "10m", "step": "1m", "clock": clock}}))
}

fn ms(second: i64) -> i64 {
    START_MS + 1000 * second
}

/// Sends events, each an item, a weight and a time in seconds, at the second `now`.
fn send(sketch: &mut Sketch, now: i64, events: &[(&str, i64, i64)]) -> Applied {
    let mut batch = Batch::new();
    events
        .iter()
        .for_each(|&(item, weight, second)| batch.push_at(item, weight, ms(second)).unwrap());
    sketch.apply(&batch, ms(now)).unwrap()
}

fn total(sketch: &Sketch, now: i64) -> u64 {
    sketch.answer(&Question::top(1), Range::default(), ms(now)).unwrap().total
}

#[test]
fn a_rise_shows_at_once_and_a_steady_item_does_not_move() {
    for clock in ["server", "event"] {
        let mut sketch = window(clock);
        for second in 0..363 {
            let (tripled, crept) =
                (if second < 360 { 100 } else { 300 }, if second < 123 { 100 } else { 115 });
            send(
                &mut sketch,
                second,
                &[("steady", 100, second), ("tripled", tripled, second), ("crept", crept, second)],
            );
        }
        let changes = |direction, range| {
            let rows = sketch.trend(5, direction, range, ms(362)).unwrap().items;
            assert!(rows.iter().all(|row| row.lower <= row.change && row.change <= row.upper));
            rows.into_iter()
                .filter(|row| row.change.abs() > 150)
                .map(|row| row.item)
                .collect::<Vec<_>>()
        };
        assert_eq!(changes(Trend::Up, Range::last(60_000)), ["tripled"], "{clock}");
        assert_eq!(changes(Trend::Up, Range::last(180_000))[..1], ["crept"], "{clock}");
        assert!(changes(Trend::Down, Range::last(180_000)).is_empty(), "{clock}");
    }
}

#[test]
fn a_delete_is_excess_only_beyond_all_that_was_ever_inserted() {
    let mut sketch = window("server");
    send(&mut sketch, 0, &[("a", 5, 0)]);
    assert_eq!(send(&mut sketch, 900, &[("a", -5, 900)]).excess_deletes, 0);
    assert_eq!(sketch.stats(ms(900)).excess_deletes, 0);
    let mut sketch = Sketch::import(&sketch.export()).unwrap();
    for second in (1000..5000).step_by(100) {
        assert_eq!(send(&mut sketch, second, &[("a", -2, second)]).excess_deletes, 2);
    }
}

#[test]
fn one_wrong_time_in_a_replay_costs_only_itself() {
    let now = 2 * DAY;
    let events =
        [("a", 1, 0), ("a", 1, 1), ("stray", 1, DAY), ("a", 1, 2), ("a", 1, 3), ("a", 1, 4)];
    let mut together = window("event");
    let applied = send(&mut together, now, &events);
    assert_eq!((applied.late, applied.undid_leap, total(&together, now)), (1, true, 5));

    // One event alone cannot show which time is wrong, so the first event after the leap is late.
    let mut singly = window("event");
    let mut seen = Vec::new();
    for event in events {
        let applied = send(&mut singly, now, &[event]);
        seen.push((applied.leapt, applied.late, applied.undid_leap));
        singly = Sketch::import(&singly.export()).unwrap();
    }
    assert_eq!(seen[2..5], [(true, 0, false), (false, 1, false), (false, 0, true)]);
    assert_eq!(total(&singly, now), 4);
}

#[test]
fn a_real_gap_expires_what_came_before_it() {
    let mut sketch = window("event");
    assert!(send(&mut sketch, 2 * DAY, &[("a", 9, 0), ("b", 1, DAY)]).leapt);
    assert_eq!(total(&sketch, 0), 1);
    let applied = send(&mut sketch, 2 * DAY, &[("b", 1, DAY + 1), ("a", 1, 1), ("a", 1, 2)]);
    assert_eq!((applied.late, total(&sketch, 0), sketch.warnings().len()), (2, 2, 0));
}

#[test]
fn a_window_comes_back_from_a_clock_that_was_ahead() {
    let mut sketch = window("server");
    send(&mut sketch, 7200, &[("a", 1, 7200)]);
    sketch.rewind(ms(3));
    assert_eq!((send(&mut sketch, 4, &[("a", 1, 4)]).late, total(&sketch, 4)), (0, 2));
    assert_eq!(total(&Sketch::import(&sketch.export()).unwrap(), 700), 0);
}
