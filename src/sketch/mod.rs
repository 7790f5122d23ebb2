//! The algorithms, windows, sizing and merging. No I/O, no clock, no async.

mod batch;

pub(crate) use batch::{ARRIVAL, Weights};
pub use batch::{Batch, BatchError, MAX_ITEM_BYTES};
