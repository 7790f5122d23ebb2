//! Runs a format over a whole input.
//!
//! - `body`: decodes a request body at once.
//! - `reader`: decodes a file or a pipe a chunk at a time.
//! - `workers`: decodes chunks of lines on several threads.
//! - `splitter`: cuts a file into request bodies.
//! - `survey`: works out what is worth counting, if no field is named.
//! - `misreads`: looks for signs that the input is being misread.
//! - `sample`: the first records, from which hints and advice are worked out.
//! - `decoder`: passes text to its format.
//! - `bound`: the most memory that decoding a body can take.

mod body;
mod bound;
mod decoder;
mod misreads;
mod reader;
mod sample;
mod splitter;
mod survey;
mod workers;

pub(crate) use self::body::{check_options, decode, decode_and_detect, decode_items, named_fields};
pub(crate) use self::bound::{DecodeBound, memory_bound};
#[cfg(test)]
pub(crate) use self::decoder::Decoder;
pub(crate) use self::misreads::doubts_as_warnings;
pub(crate) use self::reader::{Reader, first_bytes};
pub(crate) use self::survey::{Setting, Survey};
