//! Computes a sketch's sizes from a capacity, a memory target or an error guarantee.
//!
//! With `I` the weight inserted, every counter-based summary that keeps `K` counters through an
//! eviction has `error <= (I - the counts of any k items) / (K - k)`, for every `k < K`. The three
//! guarantees solve that for `K`; `docs/proofs.md` has the steps.

use super::fields::{Guarantee, Spec};
use super::limits::{MAX_CAPACITY, MAX_LINEAR_CELLS, MAX_WINDOW_ITEMS, max_cells_for};
use super::window::WindowSpec;
use crate::sketch::algorithm::{CounterRule, ErrorBound, Shape, depth_for};
use crate::sketch::error::Error;

pub(crate) const DEFAULT_DELTA: f64 = 0.01;
const DEFAULT_CAPACITY: u64 = 1024;
const WIDTH_PER_CANDIDATE: u64 = 4;

/// The fields of a spec that fix its shape; `None` where the algorithm has no such size.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sizes {
    pub capacity: u64,
    pub delete_capacity: Option<u64>,
    pub cells: Option<u64>,
    pub width: Option<u64>,
    pub depth: Option<u64>,
}

impl Sizes {
    /// The default sizes for a given capacity.
    fn around(capacity: u64, depth: Option<u64>, spec: &Spec) -> Self {
        Self {
            capacity,
            delete_capacity: spec.counts_deletes_separately().then_some(capacity),
            cells: spec.algorithm.properties().cells.map(|rule| capacity * rule.per_item),
            width: depth.map(|_| capacity * WIDTH_PER_CANDIDATE),
            depth,
        }
    }

    fn shape(self, spec: &Spec) -> Shape {
        let Self { capacity, delete_capacity, cells, width, depth } = self;
        let capacity = Some(capacity);
        Spec { capacity, delete_capacity, cells, width, depth, ..Spec::new(spec.algorithm) }.shape()
    }
}

/// The sizes that a checked spec asks for.
pub(crate) fn sizes(spec: &Spec) -> Result<Sizes, Error> {
    let properties = spec.algorithm.properties();
    let depth = match (properties.grid(), spec.delta, spec.depth) {
        (None, ..) => None,
        (Some(_), None, Some(depth)) => Some(depth),
        (Some(rule), delta, _) => Some(depth_for(rule, delta.unwrap_or(DEFAULT_DELTA))?),
    };
    let usual = Sizes::around(spec.capacity.unwrap_or(DEFAULT_CAPACITY), depth, spec);
    match (spec.epsilon, spec.target_bytes) {
        (Some(epsilon), _) => match properties.bound {
            ErrorBound::Counters(rule) => by_counters(spec, epsilon, rule),
            ErrorBound::Total { capacity_per_inverse_epsilon } => {
                let capacity = round_up(capacity_per_inverse_epsilon / epsilon, MAX_CAPACITY)?;
                Ok(Sizes::around(capacity, None, spec))
            }
            ErrorBound::Grid(rule) => {
                let width = round_up(rule.spread / epsilon, MAX_LINEAR_CELLS)?;
                Ok(Sizes { width: Some(width), ..usual })
            }
        },
        (None, Some(target_bytes)) => by_memory(spec, target_bytes, depth),
        (None, None) => Ok(Sizes {
            delete_capacity: spec.delete_capacity.or(usual.delete_capacity),
            cells: spec.cells.or(usual.cells),
            width: spec.width.or(usual.width),
            ..usual
        }),
    }
}

fn round_up(counters: f64, max: u64) -> Result<u64, Error> {
    // The small discount makes 3 / 0.1 round to 30, although 0.1 is not exact in binary.
    let whole = (counters * (1.0 - 1e-12)).ceil();
    if whole <= max as f64 {
        return Ok((whole as u64).max(1));
    }
    Err(Error::spec(format!(
        "that guarantee needs {whole:.3e} counters and the limit is {max}; raise epsilon"
    )))
}

fn by_counters(spec: &Spec, epsilon: f64, rule: CounterRule) -> Result<Sizes, Error> {
    let alpha = spec.alpha.unwrap_or(1.0);
    let k = spec.k.unwrap_or(0) as f64;
    let separate = spec.counts_deletes_separately();
    // The summaries of inserts and of deletes get half of the error each.
    let per_alpha = if separate { 2.0 } else { 1.0 } / epsilon
        * match (spec.guarantee.unwrap_or_default(), spec.beta, spec.gamma) {
            (Guarantee::Relative, Some(beta), Some(gamma)) => {
                let tail = if rule.gains_from_short_tail { tail_share(k, gamma) } else { 1.0 };
                zeta(beta) * k.powf(beta) * tail
            }
            (Guarantee::Residual, ..) => k,
            _ => 1.0,
        };
    let capacity_for = |weight_per_total: f64| {
        let kept = round_up(k + weight_per_total * per_alpha, MAX_CAPACITY)?;
        round_up((rule.capacity_keeping)(kept) as f64, MAX_CAPACITY)
    };
    Ok(Sizes {
        delete_capacity: separate.then(|| capacity_for(alpha - 1.0)).transpose()?,
        ..Sizes::around(capacity_for(alpha)?, None, spec)
    })
}

/// An upper bound on Riemann's zeta function: its first thousand terms, and an integral for the
/// others.
fn zeta(beta: f64) -> f64 {
    let head: f64 = (1..=1000).map(|rank| f64::from(rank).powf(-beta)).sum();
    head + 1000.5f64.powf(1.0 - beta) / (beta - 1.0)
}

/// The largest share of a gamma-decreasing stream that the items after rank `k` can have. Ranks are
/// whole numbers, so weights halve at 1, ceil(gamma), ceil(gamma ceil(gamma)) and so on. That is
/// less often than the paper's log k / log gamma times.
fn tail_share(k: f64, gamma: f64) -> f64 {
    let ranks = std::iter::successors(Some(1.0f64), |rank| Some((rank * gamma).ceil()));
    let halvings = ranks.skip(1).take(64).take_while(|&rank| rank <= k).count();
    let tail_per_kth = 2.0 * ((gamma - 1.0) * k + 1.0) / (2.0 - gamma) - 1.0;
    (tail_per_kth / 2f64.powi(halvings as i32)).min(1.0)
}

fn by_memory(spec: &Spec, target_bytes: u64, depth: Option<u64>) -> Result<Sizes, Error> {
    let bytes = |sizes: Sizes| spec.full_bytes_of(&sizes.shape(spec));
    let sizes_at = |capacity: u64| {
        let cells =
            spec.algorithm.properties().cells.map(|rule| (rule.for_memory_target)(capacity));
        Sizes { cells, ..Sizes::around(capacity, depth, spec) }
    };
    let min_bytes = bytes(sizes_at(1));
    if target_bytes < min_bytes {
        return Err(Error::spec(format!(
            "target_bytes is {target_bytes}, and the smallest such sketch takes {min_bytes}"
        )));
    }
    let panes = spec.window.as_ref().map_or(1, WindowSpec::panes);
    let max = MAX_CAPACITY
        .min(MAX_WINDOW_ITEMS / panes)
        .min(MAX_LINEAR_CELLS / WIDTH_PER_CANDIDATE / depth.unwrap_or(1));
    let capacity = largest(max + 1, |capacity| bytes(sizes_at(capacity)) <= target_bytes);
    if capacity > max {
        return Err(Error::spec(format!(
            "target_bytes is {target_bytes}, and the largest such sketch takes {}",
            bytes(sizes_at(max))
        )));
    }
    let sizes = sizes_at(capacity);
    let fits = |cells| bytes(Sizes { cells: Some(cells), ..sizes }) <= target_bytes;
    Ok(Sizes { cells: sizes.cells.map(|_| largest(max_cells_for(capacity), fits)), ..sizes })
}

/// The largest number from 1 to `max` that fits, by binary search. The caller knows that 1 fits.
fn largest(mut max: u64, fits: impl Fn(u64) -> bool) -> u64 {
    let mut min = 1;
    while min < max {
        let middle = (min + max).div_ceil(2);
        if fits(middle) { min = middle } else { max = middle - 1 }
    }
    min
}
