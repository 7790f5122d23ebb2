//! Runs a format over a whole input.
//!
//! - `body`: decodes a request body at once.
//! - `reader`: decodes a file or a pipe a chunk at a time.
//! - `splitter`: cuts a file into request bodies.
//! - `decoder`: passes text to its format.
//! - `misreads`: looks for signs that the input is being misread.
//! - `bound`: the most memory that decoding a body can take.

mod body;
mod bound;
mod decoder;
mod misreads;
mod reader;
mod splitter;

pub(crate) use self::body::{check_options, decode, decode_and_detect, decode_items};
pub(crate) use self::bound::{DecodeBound, memory_bound};
#[cfg(test)]
pub(crate) use self::decoder::Decoder;
pub(crate) use self::misreads::MisreadDetector;
pub(crate) use self::reader::{Reader, first_bytes};
