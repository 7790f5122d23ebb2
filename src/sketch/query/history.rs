//! Some items' counts in each step of a window's time.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::sketch::spec::Period;

/// A count, with `lower <= true count <= upper`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Point {
    /// The algorithm's estimate.
    pub count: i64,
    /// The least that the count can be.
    pub lower: u64,
    /// The most that the count can be.
    pub upper: u64,
}

/// One item over time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema), schema(as = ItemHistory))]
#[non_exhaustive]
pub struct Series {
    /// The item.
    pub item: String,
    /// One for every step, oldest first.
    pub points: Vec<Point>,
}

/// Some items' counts in each step from one time to another.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct History {
    /// The start of the first step.
    #[cfg_attr(feature = "server", schema(value_type = String, format = DateTime))]
    pub from: Timestamp,
    /// The end of the last step.
    #[cfg_attr(feature = "server", schema(value_type = String, format = DateTime))]
    pub to: Timestamp,
    /// The length of a step.
    pub step: Period,
    /// In the order asked for, or by their counts over the whole range.
    pub items: Vec<Series>,
    /// Where bounds are only probable: the chance that one point's hold.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub confidence: Option<f64>,
    /// What the reader should know beyond the numbers. Absent when there is nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}
