//! Compares the paper's algorithms with its pseudocode, which is run on a list, one unit of weight
//! at a time.

use fastrand::Rng;
use topkd::sketch::Algorithm;
use topkd::sketch::classic::{MisraGries, SpaceSaving2021};

use crate::support::*;

/// Items with an insert and a delete count.
struct Naive {
    capacity: usize,
    slots: Vec<(String, i64, i64)>,
}

impl Naive {
    fn new(capacity: u64) -> Self {
        Self { capacity: capacity as usize, slots: Vec::new() }
    }

    fn slot(&mut self, item: &str) -> Option<&mut (String, i64, i64)> {
        self.slots.iter_mut().find(|slot| slot.0 == item)
    }

    fn space_saving(&mut self, item: &str) {
        if let Some(slot) = self.slot(item) {
            slot.1 += 1;
        } else if self.slots.len() < self.capacity {
            self.slots.push((item.to_owned(), 1, 0));
        } else {
            let min = self.slots.iter_mut().min_by_key(|slot| slot.1).unwrap();
            *min = (item.to_owned(), min.1 + 1, 0);
        }
    }

    fn misra_gries(&mut self, item: &str) {
        if self.slot(item).is_some() || self.slots.len() < self.capacity {
            self.space_saving(item);
        } else {
            self.slots.iter_mut().for_each(|slot| slot.1 -= 1);
            self.slots.retain(|slot| slot.1 > 0);
        }
    }

    fn estimate(&mut self, item: &str) -> i64 {
        self.slot(item).map_or(0, |slot| slot.1 - slot.2)
    }
}

/// For each of many seeds: a capacity, a valid stream of small weights, and the same stream split
/// into events of weight 1 or -1.
fn trials(deletes: bool) -> impl Iterator<Item = (u64, Vec<Event>, Vec<Event>)> {
    (0..150).map(move |seed| {
        let mut rng = Rng::with_seed(seed);
        let mut live = [0; 30];
        let mut event = |_| {
            let number = skewed(&mut rng, 30) as usize;
            let weight = rng.i64(if deletes { -3 } else { 1 }..5).max(-live[number]);
            live[number] += weight;
            (name(number as u64), weight)
        };
        let events: Vec<Event> = (0..200).map(&mut event).collect();
        let units = events.iter().flat_map(|(item, weight)| {
            std::iter::repeat_n((item.clone(), weight.signum()), weight.unsigned_abs() as usize)
        });
        (1 + seed % 12, events.clone(), units.collect())
    })
}

fn assert_same(mut expected: impl FnMut(&str) -> i64, found: impl Fn(&str) -> i64) {
    for item in (0..30).map(name) {
        assert_eq!(found(&item), expected(&item), "{item:?}");
    }
}

#[test]
fn space_saving_follows_algorithm_1() {
    for (capacity, events, units) in trials(false) {
        let mut model = Naive::new(capacity);
        units.iter().for_each(|(item, _)| model.space_saving(item));
        let sketch = fed(sized(Algorithm::SpaceSaving, capacity), &events);
        assert_same(|item| model.estimate(item), |item| sketch.estimate(item).count);
    }
}

#[test]
fn integrated_follows_its_pseudocode() {
    for (capacity, events, units) in trials(true) {
        let mut model = Naive::new(capacity);
        for (item, sign) in &units {
            if *sign > 0 {
                model.space_saving(item);
            } else if let Some(slot) = model.slot(item) {
                slot.2 += 1;
            }
        }
        let sketch = fed(sized(Algorithm::Integrated, capacity), &events);
        assert_same(|item| model.estimate(item), |item| sketch.estimate(item).count);
    }
}

#[test]
fn double_follows_its_pseudocode() {
    for (capacity, events, units) in trials(true) {
        let mut sides = [Naive::new(capacity), Naive::new(capacity)];
        units.iter().for_each(|(item, sign)| sides[usize::from(*sign < 0)].space_saving(item));
        let sketch = fed(sized(Algorithm::Double, capacity), &events);
        let expected = |item: &str| (sides[0].estimate(item) - sides[1].estimate(item)).max(0);
        assert_same(expected, |item| sketch.estimate(item).count);
    }
}

#[test]
fn misra_gries_decrements_every_counter() {
    for (capacity, events, units) in trials(false) {
        let mut model = Naive::new(capacity);
        units.iter().for_each(|(item, _)| model.misra_gries(item));
        let mut summary = MisraGries::new(capacity as usize).unwrap();
        events.iter().for_each(|(item, weight)| summary.insert(item, *weight as u64).unwrap());
        assert_same(|item| model.estimate(item), |item| summary.estimate(item) as i64);
        assert!(summary.max_error() <= inserted(&events) / (capacity + 1));
    }
}

fn run_2021(capacity: u64, events: &[Event]) -> SpaceSaving2021 {
    let mut summary = SpaceSaving2021::new(capacity as usize).unwrap();
    for (item, weight) in events {
        match u64::try_from(*weight) {
            Ok(weight) => summary.insert(item, weight).unwrap(),
            Err(_) => summary.delete(item, weight.unsigned_abs()),
        }
    }
    summary
}

#[test]
fn the_2021_algorithm_follows_its_pseudocode() {
    for (capacity, events, units) in trials(true) {
        let mut model = Naive::new(capacity);
        for (item, sign) in &units {
            if *sign > 0 {
                model.space_saving(item);
            } else if let Some(slot) = model.slot(item) {
                slot.1 = (slot.1 - 1).max(0);
            }
        }
        let summary = run_2021(capacity, &events);
        assert_same(|item| model.estimate(item), |item| summary.estimate(item) as i64);
    }
}

#[test]
fn the_2021_algorithm_fails_on_an_interleaved_stream() {
    let events = events("b:5 c:6 a:1 c:-6 b:1");
    assert_eq!(run_2021(2, &events).estimate("b"), 1);
    assert_eq!(net_counts(&events)["b"], 6);
    assert!(fed(sized(Algorithm::Integrated, 2), &events).estimate("b").count >= 6);
}
