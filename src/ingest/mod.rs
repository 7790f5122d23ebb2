//! Bytes in any format to a checked [`Batch`](crate::sketch::Batch).
//!
//! A request body goes through [`decode`], and a file or a pipe through [`Reader`]. Input that
//! could be read in two ways is rejected, with the name of the option that decides.
//!
//! - `decoding`, `otlp`: runs a format over a body or a file; decodes OpenTelemetry's requests.
//! - `source`: decompresses bytes, converts them to UTF-8, and guesses their format.
//! - `parameters`: the table of input options, which sets them by name.
//! - `formats`: each input format, which finds entries or the fields of records.
//! - `mapping`: turns a record's fields into an entry, and collects the entries in a batch.
//! - `options`: what the caller wants from the records.
//! - `rules`: conditions, templates and sketch names.
//! - `values`: fields, numbers, times and ops.
//! - `diagnostics`, `scan`: errors, skips and warnings; finding bytes a block at a time.

// Remove this together with the adapters below. Until then only tests call what replaces them.
#![cfg_attr(not(test), allow(dead_code, unused_imports))]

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
    DecodeBound, MisreadDetector, Reader, check_options, decode, decode_and_detect, decode_items,
    first_bytes, memory_bound,
};
pub(crate) use self::diagnostics::{
    Error, ErrorKind, OptionStyle, Position, Reason, Skips, Warning, quote,
};
pub(crate) use self::formats::protobuf::{decode as decode_message, encode, encode_after};
pub(crate) use self::formats::{BodySchema, Format};
pub(crate) use self::mapping::{Decoded, SketchBatch};
pub(crate) use self::options::{CountOptions, FeedCount, MemoryReserver};
pub(crate) use self::parameters::{INPUT_PARAMETERS, Options, Parameter};
pub(crate) use self::rules::{NameTemplate, check_name, is_name_prefix};
pub(crate) use self::source::compression::{decompress, encoding_of};
pub(crate) use self::values::Direction;
pub(crate) use self::values::time::parse_time_ms;

// Adapters, from here to the end of the file.

pub(crate) use self::{
    BodySchema as Body, DecodeBound as Bound, FeedCount as Route, MemoryReserver as Grant,
    MisreadDetector as Audit, SketchBatch as Group, decode_and_detect as decode_audited,
};

pub(crate) static PARAMETERS: std::sync::LazyLock<Vec<(&str, String)>> =
    std::sync::LazyLock::new(|| {
        INPUT_PARAMETERS.iter().map(|it| (it.name, it.description())).collect()
    });

#[allow(non_upper_case_globals)]
impl Reason {
    pub(crate) const Refused: Self = Self::Rejected;
    pub(crate) const NoRoom: Self = Self::NoCapacity;
}

impl Options {
    pub(crate) fn check_alone(&self) -> Result<(), Error> {
        check_options(self)
    }
}

impl CountOptions {
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<bool, Error> {
        Parameter::set_for_count(self, name, value)
    }
}

impl Reader<'_> {
    pub(crate) fn reading(&self) -> formats::InputFormat {
        self.input_format()
    }
}

impl formats::InputFormat {
    pub(crate) fn of_records(self) -> Format {
        self.record_format()
    }
}

impl diagnostics::Diagnostic {
    pub(crate) fn contains(&self, words: &str) -> bool {
        self.to_string().contains(words)
    }
}

impl From<&String> for diagnostics::Diagnostic {
    fn from(text: &String) -> Self {
        text.clone().into()
    }
}

impl Skips {
    pub(crate) fn sentence(&self) -> Option<String> {
        self.summary().map(String::from)
    }

    pub(crate) fn first_in(sentence: &str) -> Option<(usize, &str)> {
        let (index, cause) = sentence.split_once(". The first was index ")?.1.split_once(": ")?;
        Some((index.parse().ok()?, cause.strip_suffix('.')?))
    }
}

impl MisreadDetector {
    fn sentences(&self, keep: fn(&Warning) -> bool) -> Vec<String> {
        self.findings().into_iter().filter(keep).map(|it| it.diagnostic().into()).collect()
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        self.sentences(|it| !matches!(it, Warning::AllSkipped(_) | Warning::UnreadTime { .. }))
    }

    pub(crate) fn nothing_matched(&self) -> Option<String> {
        self.sentences(|it| matches!(it, Warning::AllSkipped(_))).pop()
    }

    pub(crate) fn unread_time(&self) -> Option<String> {
        self.sentences(|it| matches!(it, Warning::UnreadTime { .. })).pop()
    }
}
