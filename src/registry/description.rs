//! A sketch's spec and totals, as a reply gives them.

use serde::{Deserialize, Serialize};

use super::retries::RetrySummary;
use crate::sketch::{Sketch, Spec, Stats};

/// A sketch's spec and totals.
#[derive(Debug, Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub(crate) struct Description {
    #[schema(example = "pages")]
    pub(crate) name: String,
    pub(crate) spec: Spec,
    #[serde(flatten)]
    pub(crate) stats: Stats,
    #[serde(flatten)]
    pub(crate) retries: RetrySummary,
    /// What the reader should know beyond the numbers. Absent when there is nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
}

impl Description {
    /// The memory that one takes in a growing list, with its name.
    pub(crate) const BYTES: usize = 2 * size_of::<Self>() + 128;

    pub(super) fn of(
        name: &str,
        sketch: &Sketch,
        retries: RetrySummary,
        stats: Stats,
        now_ms: i64,
    ) -> Self {
        Self {
            name: name.into(),
            spec: sketch.spec().clone(),
            stats,
            retries,
            warnings: sketch.warning_set(now_ms).sentences(),
        }
    }
}
