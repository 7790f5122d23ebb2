//! Streams of things that open and close, with their exact counts.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};

use fastrand::Rng;

const UNIVERSE: usize = 1_000_000;
/// The number of things that are open at once, which is also the number of steps in one turnover.
pub const OPEN: usize = 100_000;
const DRIFT_EVERY: u64 = 500_000;
const DRIFTING_RANKS: usize = 20_000;

/// An item's number, and a signed weight.
pub type Event = (u32, i64);

#[derive(Clone, Copy, PartialEq)]
pub enum Closing {
    Random,
    OldestFirst,
    /// Lifetimes follow Pareto's law with exponent 1.5, so a few things stay for very long.
    LongTailed,
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub skew: f64,
    pub closing: Closing,
    /// Weights are drawn evenly from 1 to this.
    pub max_weight: i64,
}

impl Settings {
    pub const USUAL: Self = Self { skew: 1.0, closing: Closing::Random, max_weight: 1 };
}

/// Samples by Walker's alias method, because a binary search would take longer than the sketches
/// do.
struct Zipf(Vec<(f32, u32)>);

impl Zipf {
    fn new(skew: f64) -> Self {
        let mut shares: Vec<f64> = (1..=UNIVERSE).map(|rank| (rank as f64).powf(-skew)).collect();
        let mean = shares.iter().sum::<f64>() / UNIVERSE as f64;
        shares.iter_mut().for_each(|share| *share /= mean);
        let (mut small, mut large): (Vec<_>, Vec<_>) =
            (0..UNIVERSE).partition(|&at| shares[at] < 1.0);
        let mut columns = vec![(1.0, 0); UNIVERSE];
        while let (Some(low), Some(&high)) = (small.pop(), large.last()) {
            columns[low] = (shares[low] as f32, high as u32);
            shares[high] -= 1.0 - shares[low];
            if shares[high] < 1.0 {
                small.extend(large.pop());
            }
        }
        Self(columns)
    }

    fn draw(&self, rng: &mut Rng) -> usize {
        let column = rng.usize(..UNIVERSE);
        let (share, alias) = self.0[column];
        if rng.f32() < share { column } else { alias as usize }
    }
}

pub struct Stream {
    settings: Settings,
    rng: Rng,
    zipf: Zipf,
    /// The item at each rank.
    item_at_rank: Vec<u32>,
    next_item: u32,
    steps: u64,
    open: VecDeque<Event>,
    /// With long-tailed lifetimes, the open things by the step at which they close.
    closing_at: BinaryHeap<Reverse<(u64, Event)>>,
    /// How many things should be open. Each step closes at most two to get there.
    pub target: usize,
}

impl Stream {
    pub fn new(settings: Settings, seed: u64) -> Self {
        let (mut rng, mut item_at_rank) =
            (Rng::with_seed(seed), (0..UNIVERSE as u32).collect::<Vec<_>>());
        rng.shuffle(&mut item_at_rank);
        let (zipf, next_item) = (Zipf::new(settings.skew), UNIVERSE as u32);
        let (open, closing_at) = Default::default();
        Self {
            settings,
            rng,
            zipf,
            item_at_rank,
            next_item,
            steps: 0,
            open,
            closing_at,
            target: OPEN,
        }
    }

    /// Opens one thing, and closes those that are due.
    pub fn step(&mut self, events: &mut Vec<Event>) {
        self.steps += 1;
        if self.steps.is_multiple_of(DRIFT_EVERY) {
            for item in
                self.item_at_rank[..DRIFTING_RANKS].iter_mut().filter(|_| self.rng.u8(..3) == 0)
            {
                (*item, self.next_item) = (self.next_item, self.next_item + 1);
            }
        }
        let item = self.item_at_rank[self.zipf.draw(&mut self.rng)];
        let opened = (item, self.rng.i64(1..=self.settings.max_weight));
        events.push(opened);
        if self.settings.closing == Closing::LongTailed {
            let lifetime = OPEN as f64 / 3.0 * (1.0 - self.rng.f64()).powf(-1.0 / 1.5);
            self.closing_at.push(Reverse((self.steps + lifetime as u64, opened)));
            while self.closing_at.peek().is_some_and(|first| first.0.0 <= self.steps) {
                events.extend(
                    self.closing_at.pop().map(|Reverse((_, (item, weight)))| (item, -weight)),
                );
            }
            return;
        }
        self.open.push_back(opened);
        for _ in 0..self.open.len().saturating_sub(self.target).min(2) {
            let closed = match self.settings.closing {
                Closing::Random => self.open.swap_remove_back(self.rng.usize(..self.open.len())),
                _ => self.open.pop_front(),
            };
            events.extend(closed.map(|(item, weight)| (item, -weight)));
        }
    }

    pub fn counts(&self) -> HashMap<String, u64> {
        let mut counts = HashMap::new();
        for &(item, weight) in self.open.iter().chain(self.closing_at.iter().map(|it| &it.0.1)) {
            *counts.entry(name(item, &mut String::new()).to_owned()).or_default() += weight as u64;
        }
        counts
    }
}

/// An item's text, like `user:123456`, written into a reused buffer.
pub fn name(mut item: u32, buffer: &mut String) -> &str {
    buffer.clear();
    buffer.push_str("user:");
    loop {
        buffer.push(char::from(b'0' + (item % 10) as u8));
        item /= 10;
        if item == 0 {
            return buffer;
        }
    }
}
