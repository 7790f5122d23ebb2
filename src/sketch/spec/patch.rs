//! The changes that can be made to a sketch's spec while keeping its counts.

use serde::{Deserialize, Deserializer, Serialize};

use super::fields::{MetricsSpec, Spec, Unit};
use super::limits::{MAX_CELLS, max_cells_for};
use super::period::Period;
use crate::sketch::error::Error;

/// Changes to a spec. A field that is left out stays as it is. Null removes any field except
/// `capacity`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub(crate) struct Patch {
    /// Items tracked. It takes the place of sizing by `epsilon` or `target_bytes`.
    #[serde(default, deserialize_with = "given", skip_serializing_if = "Option::is_none")]
    #[cfg_attr(
        feature = "server",
        schema(nullable = false, minimum = 1, maximum = 4194304, example = 2048)
    )]
    pub(crate) capacity: Option<u64>,
    /// Replaces the whole of `metrics`.
    #[serde(default, deserialize_with = "given", skip_serializing_if = "Option::is_none")]
    pub(crate) metrics: Option<Option<MetricsSpec>>,
    #[serde(default, deserialize_with = "given", skip_serializing_if = "Option::is_none")]
    pub(crate) ttl: Option<Option<Period>>,
    #[serde(default, deserialize_with = "given", skip_serializing_if = "Option::is_none")]
    pub(crate) unit: Option<Option<Unit>>,
}

/// Deserializes a field that is present as `Some`, so that null differs from a field that is left
/// out.
fn given<'de, T: Deserialize<'de>, D: Deserializer<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

impl Patch {
    /// Makes the checks that do not depend on the sketch being patched.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let metrics = self.metrics.clone().flatten().map(|it| MetricsSpec { last: None, ..it });
        Spec { metrics, ..Spec::default() }.resolve().map(drop)
    }
}

impl Spec {
    /// Applies a patch to a resolved spec, and resolves the result.
    pub(crate) fn patched(&self, patch: &Patch) -> Result<Self, Error> {
        let mut spec = self.clone();
        spec.metrics = patch.metrics.clone().unwrap_or(spec.metrics);
        spec.ttl = patch.ttl.clone().unwrap_or(spec.ttl);
        spec.unit = patch.unit.unwrap_or(spec.unit);
        let Some(capacity) = patch.capacity.filter(|&it| Some(it) != self.capacity) else {
            return spec.with_defaults();
        };
        let scaled =
            |size: u64| (size.saturating_mul(capacity) / self.capacity.unwrap_or(1)).max(1);
        let Self { algorithm, width, depth, seed, ttl, window, metrics, unit, .. } = spec;
        let max_cells = max_cells_for(capacity.min(MAX_CELLS));
        Self {
            capacity: Some(capacity),
            delete_capacity: self.delete_capacity.map(scaled),
            cells: self.cells.map(|cells| scaled(cells).min(max_cells)),
            algorithm,
            width,
            depth,
            seed,
            ttl,
            window,
            metrics,
            unit,
            ..Self::default()
        }
        .resolve()
    }
}
