//! What a spec will cost and what it promises.

use serde::{Deserialize, Serialize};

use super::part::Part;
use super::sizing::DEFAULT_ITEM_BYTES;
use super::summary::Shape;
use super::window::PANE_BYTES;
use super::{Algorithm, Error, Guarantee, Spec, WindowSpec, filtered, linear};

/// What a spec will cost and what it promises.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Plan {
    /// The spec, resolved.
    pub spec: Spec,
    /// Items tracked on both sides, or a linear sketch's cells; for one pane of a window.
    pub counters: u64,
    /// The panes of a window; 1 without one.
    pub panes: u64,
    /// The heap when every pane is full of items of `item_bytes`.
    pub bytes: u64,
    /// The length of an item that `bytes` assumes.
    pub item_bytes: u64,
    /// The guarantee, in words.
    pub promise: String,
}

impl Spec {
    /// Its cost and promise. Creates nothing.
    pub fn plan(&self) -> Result<Plan, Error> {
        let spec = self.resolve()?;
        let shape = Shape::of(&spec);
        let counters = match spec.algorithm.is_linear() {
            true => shape.width * shape.depth,
            false => shape.capacity + shape.delete_capacity.unwrap_or(0),
        };
        Ok(Plan {
            counters: counters as u64,
            panes: spec.window.as_ref().map_or(1, WindowSpec::panes),
            bytes: full_bytes(&spec, &shape),
            item_bytes: spec.item_bytes.unwrap_or(DEFAULT_ITEM_BYTES),
            promise: promise(&spec, &shape),
            spec,
        })
    }
}

pub(super) fn full_bytes(spec: &Spec, shape: &Shape) -> u64 {
    // The most that the spelling of three durations takes, so that it never changes a size.
    const PERIOD_BYTES: u64 = 96;
    let part = Part::full_bytes(shape, spec.item_bytes.unwrap_or(DEFAULT_ITEM_BYTES) as usize);
    PERIOD_BYTES
        + match &spec.window {
            Some(window) => window.panes() * (part + PANE_BYTES) as u64,
            None => part as u64,
        }
}

fn promise(spec: &Spec, shape: &Shape) -> String {
    if spec.algorithm.is_linear() {
        let share = linear::spread(spec.algorithm) / shape.width as f64;
        let confidence = 1.0 - linear::failure_chance(spec.algorithm, shape.depth);
        return format!(
            "With probability {confidence:.6} an item's count is within {share:.6} x total, \
             while no count goes below zero; top-k is best effort."
        );
    }
    let subject = match spec.algorithm {
        Algorithm::UnbiasedDouble => "Counts are unbiased, with a standard error of at most about",
        _ => "No interval is wider than",
    };
    let (Some(epsilon), Some(alpha)) = (spec.epsilon, spec.alpha) else {
        let kept = |capacity| match spec.algorithm {
            Algorithm::Filtered => filtered::kept(capacity),
            _ => capacity,
        };
        let deletes = shape.delete_capacity.map(|m| format!(" + deleted / {}", kept(m)));
        return format!(
            "{subject} inserted / {}{}; answers are exact up to {} distinct items.",
            kept(shape.capacity),
            deletes.unwrap_or_default(),
            shape.capacity.min(shape.delete_capacity.unwrap_or(usize::MAX)),
        );
    };
    let k = spec.k.unwrap_or(0);
    let condition = format!("while inserted <= {alpha} x total");
    match (spec.guarantee.unwrap_or_default(), spec.beta, spec.gamma) {
        (Guarantee::Relative, Some(beta), Some(gamma)) => format!(
            "{subject} {epsilon} x the count at rank {k}, {condition}, counts follow Zipf's law \
             with exponent {beta}, and inserts and deletes halve at {gamma} times any rank."
        ),
        (Guarantee::Residual, ..) => format!(
            "{subject} {epsilon} / {k} x (total - the top {k} counts / {}), {condition}.",
            residual_divisor(spec)
        ),
        _ => format!("{subject} {epsilon} x total, {condition}."),
    }
}

/// The residual guarantee takes the top counts, divided by this, from the total.
pub(super) fn residual_divisor(spec: &Spec) -> f64 {
    spec.alpha.unwrap_or(1.0) * if spec.counts_deletes_apart() { 2.0 } else { 1.0 }
}
