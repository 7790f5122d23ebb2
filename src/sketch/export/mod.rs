//! A whole sketch as bytes: the `Export` message of `proto/topkd/v1/sketch.proto`.
//!
//! The large fields are written and read in place, so that an export needs no memory but its
//! bytes, and an import none but the sketch.

mod decode;
mod encode;
mod fields;
#[cfg(test)]
mod tests;

pub(crate) use encode::Encoder;
#[cfg(any(test, fuzzing))]
pub(crate) use fields::checksum;
