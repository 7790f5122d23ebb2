//! A whole sketch as bytes: the `Export` message of `proto/topkd/v1/sketch.proto`.
//!
//! The large fields are written and read in place. So an export needs no memory beyond its bytes,
//! and an import needs none beyond the sketch.
//!
//! Each module imports only those listed below it.
//!
//! - `decode`: turns bytes into a sketch, and bounds the memory that this takes.
//! - `encode`: turns a sketch into bytes.
//! - `fields`: reads protobuf fields, and checks an export's version and checksum.

mod decode;
mod encode;
mod fields;
#[cfg(test)]
mod tests;

pub(crate) use encode::Encoder;
#[cfg(any(test, fuzzing))]
pub(crate) use fields::checksum;
