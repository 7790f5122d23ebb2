//! The hottest items in a stream of inserts and deletes, in fixed memory,
//! with a proven interval on every count.

mod proto;
pub mod sketch;
