//! Compares `filtered` with a plain model of its rules, which has a list, full-width cells and no
//! fast path. The rules are part of the stored format, so any optimisation must keep the two equal.

use fastrand::Rng;
use serde_json::json;
use topkd::sketch::Sketch;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::support::*;

#[derive(Clone)]
struct Counter {
    item: String,
    upper: u64,
    /// Rounded up to 18 significant bits.
    slack: u64,
    overcount_255ths: u64,
    recent_deletes: f32,
}

impl Counter {
    fn new(item: &str, upper: u64, slack: u64, overcount: u64, recent_deletes: f32) -> Self {
        let mut units = (0..).map(|bits| 1u64 << bits);
        let unit = units.find(|&unit| slack.div_ceil(unit) < 1 << 18).unwrap();
        let overcount_255ths = (overcount as f64 / slack.max(1) as f64 * 255.0 + 0.5) as u64;
        Self {
            item: item.into(),
            upper,
            slack: slack.next_multiple_of(unit),
            overcount_255ths,
            recent_deletes,
        }
    }

    fn slack(&self, gate: u64) -> u64 {
        self.slack.min(self.upper).min(gate)
    }

    fn overcount(&self, gate: u64) -> u64 {
        let share = self.overcount_255ths * 257 + self.overcount_255ths / 128;
        ((u128::from(self.slack(gate)) * u128::from(share) + 32_768) / 65_536) as u64
    }
}

#[derive(Clone, Default)]
struct Model {
    capacity: usize,
    seed: u64,
    counters: Vec<Counter>,
    /// In units, counted from zero rather than from a base.
    cells: Vec<u64>,
    unit: u64,
    gate: u64,
    noise: u64,
    weight_scale: u32,
    heavy_threshold: Option<u64>,
    inserted: u64,
    deleted: u64,
}

impl Model {
    fn new(capacity: u64, cells: u64, seed: u64) -> Self {
        let (capacity, cells) = (capacity as usize, vec![0; cells as usize]);
        Self { capacity, seed, cells, unit: 1, ..Self::default() }
    }

    fn places(&self, item: &str) -> [usize; 2] {
        let keys = [0u64, 1].map(|key| xxh3_64_with_seed(&key.to_le_bytes(), self.seed));
        let hash = if item.len() > 15 {
            xxh3_64_with_seed(item.as_bytes(), keys[0])
        } else {
            let mut bytes = [0; 16];
            bytes[..item.len()].copy_from_slice(item.as_bytes());
            bytes[15] = item.len() as u8;
            let both = u128::from_le_bytes(bytes);
            let [low, high] = [both as u64 ^ keys[0], (both >> 64) as u64 ^ keys[1]];
            let product = u128::from(low) * u128::from(high);
            product as u64 ^ (product >> 64) as u64
        };
        [hash % (1 << 32), hash >> 32].map(|half| ((half * self.cells.len() as u64) >> 32) as usize)
    }

    fn value(&self, units: u64) -> u64 {
        (units * self.unit).min(self.gate)
    }

    fn base(&self) -> u64 {
        self.gate.div_ceil(self.unit).saturating_sub(255)
    }

    fn min_cell(&self, item: &str) -> u64 {
        self.places(item).map(|at| self.cells[at]).into_iter().min().unwrap()
    }

    fn ceiling(&self, item: &str) -> u64 {
        self.value(self.min_cell(item))
    }

    fn raise(&mut self, item: &str, units: u64) {
        for at in self.places(item) {
            self.cells[at] = self.cells[at].max(units);
        }
    }

    fn set_cells(&mut self, values: Vec<u64>, gate: u64, unit: u64) {
        (self.gate, self.unit) = (gate, unit);
        self.cells = values.iter().map(|value| value.div_ceil(unit).max(self.base())).collect();
    }

    fn is_heavy(&self, lower: u64) -> bool {
        self.heavy_threshold.is_some_and(|threshold| lower > threshold)
    }

    fn set_heavy_threshold(&mut self) {
        let mut lowers: Vec<_> =
            self.counters.iter().map(|it| it.upper - it.slack(self.gate)).collect();
        lowers.sort();
        let outside_quarter = lowers.into_iter().rev().nth((self.capacity / 4).max(1));
        self.heavy_threshold = Some(outside_quarter.unwrap_or(0).max(1));
    }

    fn position(&self, item: &str) -> Option<usize> {
        self.counters.iter().position(|counter| counter.item == item)
    }

    fn insert(&mut self, item: &str, weight: u64) {
        self.inserted += weight;
        if let Some(at) = self.position(item) {
            self.counters[at].upper += weight;
            return;
        }
        let raised = self.min_cell(item) + weight.div_ceil(self.unit);
        if raised <= self.gate / self.unit && !self.is_heavy(weight) {
            return self.raise(item, raised);
        }
        if self.heavy_threshold.is_none() && weight > 1 && self.gate > 0 {
            self.set_heavy_threshold();
        }
        self.weight_scale = (15 * self.weight_scale + 256 * weight.ilog2()) / 16;
        let ceiling = self.ceiling(item);
        let credited = ceiling.saturating_sub(self.noise / 2 + self.value(self.base()) / 6);
        let credited = if self.is_heavy(weight) { 0 } else { credited };
        let lost =
            ((credited as f64 * self.deleted as f64 / self.inserted as f64) as u64).min(credited);
        let (overcount, recent_deletes) = (ceiling - credited + lost, lost as f32 / 2.0);
        self.counters.push(Counter::new(
            item,
            ceiling + weight,
            ceiling,
            overcount,
            recent_deletes,
        ));
        self.purge();
    }

    fn delete(&mut self, item: &str, weight: u64) {
        self.deleted += weight;
        let (Some(at), gate) = (self.position(item), self.gate) else { return };
        let old = &self.counters[at];
        let removed = weight.min(old.upper);
        let (upper, recent_deletes) =
            (old.upper - removed, old.recent_deletes + removed as f32 / 2.0);
        self.counters[at] = match upper < old.slack(gate) {
            true => {
                Counter::new(item, upper, upper, old.overcount(gate).min(upper), recent_deletes)
            }
            false => Counter { upper, recent_deletes, ..old.clone() },
        };
    }

    /// The positions of the `count` counters of lowest rank, and the gate after they are evicted.
    fn victims(&self, count: usize, rank: impl Fn(&Counter) -> u64) -> (Vec<usize>, u64) {
        let mut order: Vec<_> = (0..self.counters.len()).collect();
        order.sort_by_key(|&at| rank(&self.counters[at]));
        order.truncate(count);
        let gate = order.iter().map(|&at| self.counters[at].upper).fold(self.gate, u64::max);
        (order, gate)
    }

    fn purge(&mut self) {
        if self.counters.len() <= self.capacity {
            return;
        }
        let (kept, old_gate) = (self.capacity - self.capacity / 8, self.gate);
        let zeros = self.counters.iter().filter(|counter| counter.upper == 0).count();
        let count = zeros.max(self.counters.len() - kept);
        if self.heavy_threshold.is_some() {
            self.set_heavy_threshold();
        }
        let (mut victims, mut gate) = self.victims(count, |counter| match counter.upper {
            0 => 0,
            upper if self.is_heavy(upper - counter.slack(old_gate)) => u64::MAX,
            upper => upper - counter.overcount(old_gate) + 1 + counter.recent_deletes as u64,
        });
        let above: u64 = self.counters.iter().map(|it| it.upper.saturating_sub(gate)).sum();
        if kept as u64 * gate + above > self.inserted {
            (victims, gate) = self.victims(count, |counter| counter.upper);
        }

        let unit = 1 << (self.weight_scale / 256).saturating_sub(2);
        let values = self.cells.iter().map(|&units| self.value(units)).collect();
        self.set_cells(values, gate, unit);
        for (at, counter) in std::mem::take(&mut self.counters).into_iter().enumerate() {
            match victims.contains(&at) {
                true => self.raise(&counter.item, counter.upper.div_ceil(unit)),
                false => self.counters.push(counter),
            }
        }
        let sample = &self.cells[..self.cells.len().min(256)];
        let (sum, len) = (sample.iter().sum::<u64>(), sample.len() as u64);
        self.noise = self.value((sum + len / 2) / len);
        if gate > old_gate {
            let ratio = (old_gate as f64 / gate as f64) as f32;
            self.counters
                .iter_mut()
                .for_each(|counter| counter.recent_deletes *= ratio * ratio * ratio);
        }
    }

    /// An item's `upper`, slack and overcount, and its recent deletes.
    fn held(&self, item: &str) -> ([u64; 3], f32) {
        match self.position(item).map(|at| &self.counters[at]) {
            Some(it) => {
                ([it.upper, it.slack(self.gate), it.overcount(self.gate)], it.recent_deletes)
            }
            None => ([self.ceiling(item); 3], 0.0),
        }
    }

    fn merge(&mut self, other: &Self) {
        let added = other.counters.iter().filter(|it| self.position(&it.item).is_none());
        let united = self.counters.iter().chain(added).map(|Counter { item, .. }| {
            let ((a, our_deletes), (b, their_deletes)) = (self.held(item), other.held(item));
            Counter::new(item, a[0] + b[0], a[1] + b[1], a[2] + b[2], our_deletes + their_deletes)
        });
        self.counters = united.collect();
        if other.gate > 0 {
            let is_aligned = (self.cells.len(), self.seed) == (other.cells.len(), other.seed);
            let theirs = |at| if is_aligned { other.value(other.cells[at]) } else { other.gate };
            let sums = (0..self.cells.len()).map(|at| self.value(self.cells[at]) + theirs(at));
            self.set_cells(sums.collect(), self.gate + other.gate, self.unit.max(other.unit));
        }
        self.inserted += other.inserted;
        self.deleted += other.deleted;
        self.noise += other.noise;
        self.weight_scale = self.weight_scale.max(other.weight_scale);
        if self.heavy_threshold.or(other.heavy_threshold).is_some() {
            self.set_heavy_threshold();
        }
        self.purge();
    }
}

fn assert_same(sketch: &Sketch, model: &Model, seed: u64) {
    let stats = sketch.stats(0);
    assert_eq!((stats.max_error, stats.tracked), (model.gate, model.counters.len() as u64));
    for item in (0..400).map(name) {
        let (row, ([upper, slack, overcount], _)) = (sketch.estimate(&item), model.held(&item));
        let max_count = model.heavy_threshold.filter(|_| !model.is_heavy(upper - slack));
        let expected =
            ((upper - overcount).min(max_count.unwrap_or(u64::MAX)) as i64, upper - slack, upper);
        assert_eq!((row.count, row.lower, row.upper), expected, "seed {seed}, {item:?}");
    }
}

fn feed(sketch: &mut Sketch, model: &mut Model, rng: &mut Rng) {
    let deletes = [Deletes::None, Deletes::Valid, Deletes::Excessive][rng.usize(..3)];
    let events = stream(rng, 1200, deletes);
    sketch.apply(&batch(&events), 0).unwrap();
    for (item, weight) in &events {
        match weight.signum() {
            1 => model.insert(item, weight.unsigned_abs()),
            -1 => model.delete(item, weight.unsigned_abs()),
            _ => {}
        }
    }
}

#[test]
fn filtered_follows_its_model_through_events_and_merges() {
    let mut purged = 0;
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let cells = 1 + skewed(&mut rng, 900);
        let [(mut sketch, mut model), (mut source, mut source_model)] = [(); 2].map(|()| {
            let (capacity, seed) = (1 + skewed(&mut rng, 40), rng.u64(..2));
            let spec = json!({"capacity": capacity, "cells": cells, "seed": seed});
            (crate::support::sketch(spec), Model::new(capacity, cells, seed))
        });
        feed(&mut source, &mut source_model, &mut rng);
        for round in 0..4 {
            if round == 2 {
                sketch.merge(&source).unwrap();
                model.merge(&source_model);
            } else {
                feed(&mut sketch, &mut model, &mut rng);
            }
            assert_same(&sketch, &model, seed);
        }
        purged += u32::from(model.gate > 0);
    }
    assert!(purged > 50, "only {purged} sketches purged");
}

/// A batch of plain inserts is looked up a chunk at a time, and must leave exactly the same state.
#[test]
fn a_batch_leaves_the_state_that_single_inserts_do() {
    let mut rng = Rng::with_seed(3);
    for (case, capacity) in [1, 7, 8, 50, 300, 2000].into_iter().cycle().take(24).enumerate() {
        let lengths = [0..16, 36..37, 0..100, 10..300][case / 6].clone();
        let item = |number: u64| {
            // The items of one length differ in a single stretch, which may lie anywhere.
            let mut chance = Rng::with_seed(number % 64);
            let (length, digits) = (chance.usize(lengths.clone()), number.to_string());
            let mut item = "/".repeat(length.saturating_sub(digits.len()));
            item.insert_str(chance.usize(..=item.len()), &digits);
            item
        };
        let mut whole = sketch(json!({"capacity": capacity}));
        let mut single = whole.clone();
        for round in 0..12 {
            let len = rng.usize(..700);
            let weight = if round % 4 == 3 && case % 5 > 2 { rng.i64(-9..900) } else { 1 };
            let events: Vec<_> =
                (0..len).map(|_| (item(skewed(&mut rng, 20_000)), weight)).collect();
            whole = fed(whole, &events);
            for (item, weight) in &events {
                let change = if *weight < 0 { Sketch::delete } else { Sketch::insert };
                change(&mut single, item, weight.unsigned_abs()).unwrap();
            }
            assert!(whole.export() == single.export(), "case {case}, round {round}");
        }
        assert_eq!(whole.stats(0), single.stats(0), "case {case}");
    }
}

#[test]
fn a_batch_finds_the_items_of_a_table_too_large_for_short_positions() {
    let events: Vec<_> = (0..70_000).map(|number| (number.to_string(), 1)).collect();
    let twice = fed(fed(sketch(json!({"capacity": 70_000})), &events), &events);
    let rows = twice.top_k(70_000).unwrap().items;
    assert_eq!(rows.iter().filter(|row| (row.lower, row.upper) == (2, 2)).count(), 70_000);
}
