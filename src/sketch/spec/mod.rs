//! What a user asks for. `fields` declares it, `resolve` checks it and fills in its defaults,
//! `sizing` works out its sizes, and `plan` says what it will cost and what it promises.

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
