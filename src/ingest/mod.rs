//! Bytes in any format to a checked [`Batch`](crate::sketch::Batch).
//!
//! A request body goes through [`decode`], and a file or a pipe through [`Reader`]. Input that
//! could be read in two ways is rejected, with the name of the option that decides.
//!
//! - `otlp`: decodes OpenTelemetry's requests.
//! - `decoding`: runs a format over a body or a file.
//! - `source`: decompresses bytes, converts them to UTF-8, and guesses their format.
//! - `parameters`: the table of input options, which sets them by name.
//! - `formats`: a reader for each input format, which finds entries or the fields of records.
//! - `mapping`: turns a record's fields into an entry, and collects the entries in a batch.
//! - `options`: what the caller wants from the records.
//! - `rules`: conditions, templates and sketch names.
//! - `values`: fields, numbers, times and ops.
//! - `diagnostics`: errors, skips and warnings.
//! - `scan`: finds bytes a block at a time.

mod decoding;
mod diagnostics;
mod formats;
mod mapping;
mod options;
pub(crate) mod otlp;
mod parameters;
mod rules;
mod scan;
mod source;
#[cfg(test)]
mod tests;
mod values;

pub(crate) use self::decoding::{
    DecodeBound, Reader, Setting, Survey, check_options, decode, decode_and_detect, decode_items,
    first_bytes, memory_bound, named_fields,
};
pub(crate) use self::diagnostics::{
    Doubt, Error, ErrorKind, OptionStyle, Position, Reason, Skips, Warning, quote,
};
pub(crate) use self::formats::protobuf::{decode as decode_message, encode, encode_after};
pub(crate) use self::formats::{BodySchema, Format};
pub(crate) use self::mapping::{Decoded, SketchBatch};
pub(crate) use self::options::{CountOptions, FeedCount, MemoryReserver};
pub(crate) use self::parameters::{INPUT_PARAMETERS, Options, Parameter};
pub(crate) use self::rules::{NameTemplate, check_name, is_name_prefix};
pub(crate) use self::source::compression::{decompress, encoding_of};
pub(crate) use self::values::Direction;
pub(crate) use self::values::time::{TimeStyle, parse_bound};
