//! The spec with which a user describes a sketch: its checks, its defaults and its sizes.
//!
//! Each module imports only those listed below it.
//!
//! - `patch`: the changes that a spec can take while the counts are kept.
//! - `plan`: what a spec will cost and what it promises.
//! - `proto`: converts a spec to and from protobuf.
//! - `resolve`: checks a spec, and fills in its defaults and sizes.
//! - `sizing`: computes sizes from a capacity, a memory target or an error guarantee.
//! - `footprint`: the memory of a full sketch.
//! - `fields`: `Spec` itself, and the types of its fields.
//! - `limits`: the largest sizes that a spec may ask for.
//! - `offset`: a time zone's offset from UTC.
//! - `period`: durations as people write them.

mod fields;
mod footprint;
mod limits;
mod offset;
mod patch;
mod period;
mod plan;
mod proto;
mod resolve;
mod sizing;

pub use fields::{Clock, Guarantee, MetricsSpec, Spec, Unit, WindowSpec};
pub(crate) use footprint::{PANE_BYTES, PART_BYTES, SUMMARY_BYTES};
pub use limits::{MAX_CAPACITY, MAX_PANES};
pub use offset::Offset;
pub(crate) use patch::Patch;
pub use period::{Period, parse_duration_ms};
pub use plan::Plan;
