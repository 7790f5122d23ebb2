//! Turns the values that a format found into the entries of a batch.
//!
//! - `mapper`: makes a record's item, weight and time by the options.
//! - `builder`: collects the entries, and skips or rejects bad records.
//! - `sketch_batches`: collects a feed's events in a batch for each sketch.

mod builder;
mod mapper;
mod sketch_batches;

pub(crate) use self::builder::{BatchBuilder, Decoded, TIME_LIMIT};
pub(crate) use self::mapper::{DefaultFields, Mapper};
pub(crate) use self::sketch_batches::SketchBatch;
