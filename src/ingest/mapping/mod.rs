//! Turns the values that a format found into the entries of a batch.
//!
//! - `mapper`: makes a record's item, weight and time by the options.
//! - `weight`: reads a weight, scales it, and notes what rounding loses.
//! - `plan`: the fields that the options name, and what each count does with them.
//! - `builder`: collects the entries, and skips or rejects bad records.
//! - `sketch_batches`: collects a feed's events in a batch for each sketch.

mod builder;
mod mapper;
mod plan;
mod sketch_batches;
mod weight;

pub(crate) use self::builder::{BatchBuilder, Decoded, TIME_LIMIT};
pub(crate) use self::mapper::Mapper;
pub(crate) use self::plan::{DefaultFields, Plan};
pub(crate) use self::sketch_batches::SketchBatch;
