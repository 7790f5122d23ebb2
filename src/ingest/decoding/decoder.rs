//! Decodes text in any format into a batch, whole or a chunk at a time.

use std::time::Duration;

use memchr::{memchr, memchr_iter, memrchr};

use super::bound;
use crate::ingest::diagnostics::{Error, Position};
use crate::ingest::formats::{
    Framing, InputFormat, LineFormat, Table, ValueReader, json, line_records,
};
use crate::ingest::mapping::{BatchBuilder, Mapper, Plan};
use crate::ingest::options::RecordOptions;

/// The result of decoding one chunk of text.
pub(crate) struct DecodeStep {
    /// The entries, up to any error.
    pub(crate) builder: BatchBuilder,
    /// The bytes read. The rest is an unfinished entry, which the caller must pass again.
    pub(crate) used: usize,
    pub(crate) error: Option<Error>,
}

pub(crate) struct Decoder {
    input: InputFormat,
    next: Position,
    pub(crate) json: json::Document,
    pub(crate) table: Table,
    /// Reads each line, or each unwrapped one.
    lines: Option<Box<dyn LineFormat>>,
    pub(crate) has_bad_bytes: bool,
    /// An upper bound on the entries of the next chunk, if they have already been counted.
    pub(crate) max_entries: Option<usize>,
    /// The time allowed for each chunk.
    pub(crate) time_limit: Option<Duration>,
}

impl Decoder {
    pub(crate) fn new(input: InputFormat, options: &RecordOptions) -> Result<Self, Error> {
        let next = match input.format.properties().framing {
            Framing::Json | Framing::Protobuf => Position::Index(0),
            _ => Position::Line(1),
        };
        let records = input.record_format();
        let open = records.open_lines().filter(|_| input.inner.is_some() || !records.is_json());
        let lines = open
            .map(|open| open(&Plan::new(options, records.defaults()).fields, options))
            .transpose()?;
        Ok(Self {
            input,
            next,
            json: json::Document::default(),
            table: Table::default(),
            lines,
            has_bad_bytes: false,
            max_entries: None,
            time_limit: None,
        })
    }

    /// Decodes the whole entries of `text`. With `is_last`, nothing may be left over.
    pub(crate) fn decode(
        &mut self,
        text: &str,
        is_last: bool,
        options: &RecordOptions,
    ) -> DecodeStep {
        let count = || bound::max_entries(text.as_bytes(), self.input.format, options);
        let entries = self.max_entries.take().unwrap_or_else(count);
        let text_bytes = bound::item_bytes(text.len(), entries, options, self.input);
        let mut builder = BatchBuilder::new(text_bytes, entries, options, self.next);
        builder.has_bad_bytes = self.has_bad_bytes;
        if let Some(limit) = self.time_limit {
            builder.limit_time(limit);
        }
        let result = self.read(text, is_last, options, &mut builder);
        self.next = builder.next_position();
        match result {
            Ok(used) => DecodeStep { builder, used, error: None },
            Err(error) => DecodeStep { builder, used: 0, error: Some(error.at(self.next)) },
        }
    }

    /// Passes over `text`, which is whole lines, and returns a decoder that reads them in its place.
    /// Returns `None`, and changes nothing, unless the lines can be read apart from the others.
    pub(super) fn fork(&mut self, text: &str) -> Option<Self> {
        let Position::Line(line @ 2..) = self.next else { return None };
        let lines = match (self.input.format.properties().framing, &mut self.lines) {
            (Framing::JsonLines, None) => None,
            (Framing::JsonLines, Some(inner)) => Some(inner.fork()?),
            (Framing::LineRecords(..), Some(format)) => {
                format.preview(text);
                Some(format.fork()?)
            }
            _ => return None,
        };
        let count = memchr_iter(b'\n', text.as_bytes()).count();
        Some(Self {
            next: std::mem::replace(&mut self.next, Position::Line(line + count)),
            lines,
            table: Table::default(),
            max_entries: Some(count),
            ..*self
        })
    }

    /// Rejects the next line, which the caller discards instead of passing it here.
    pub(crate) fn reject_line(&mut self, cause: Error, options: &RecordOptions) -> DecodeStep {
        let mut builder = BatchBuilder::new(0, 0, options, self.next);
        let error = match self.next {
            Position::Line(_) => builder.reject(cause).err(),
            Position::Index(_) => Some(cause),
        };
        self.next = builder.next_position();
        DecodeStep { builder, used: 0, error: error.map(|error| error.at(self.next)) }
    }

    fn read(
        &mut self,
        text: &str,
        is_last: bool,
        options: &RecordOptions,
        builder: &mut BatchBuilder,
    ) -> Result<usize, Error> {
        let format = self.input.format;
        let defaults = self.input.record_format().defaults();
        let mapper = || Mapper::new(options, defaults);
        let json_mapper = (format.is_json() && options.names_fields()).then(mapper).transpose()?;
        let lines = self.lines.as_deref_mut().map(|it| it as &mut dyn LineFormat);
        let is_first = self.next == Position::Line(1);
        match (format.properties().framing, lines) {
            (Framing::Json, inner) => self.json.read(
                text,
                is_last,
                &mut ValueReader::new(options, json_mapper.as_ref(), inner),
                builder,
            ),
            (Framing::JsonLines, inner) => whole_lines(text, is_first, is_last, |text| {
                json::read_lines(
                    text,
                    &mut ValueReader::new(options, json_mapper.as_ref(), inner),
                    builder,
                )
            }),
            (Framing::Table(delimiters), _) => {
                self.table.read(delimiters, text, is_last, options, builder)
            }
            (Framing::Lines(read), _) => {
                whole_lines(text, is_first, is_last, |text| read(text, options, builder))
            }
            (Framing::LineRecords(..), Some(format)) => {
                whole_lines(text, is_first, is_last, |text| {
                    line_records::read(format, text, &mapper()?, builder)
                })
            }
            (Framing::Protobuf | Framing::LineRecords(..), _) => {
                Err(Error::invalid("protobuf is not text, and is read only whole"))
            }
        }
    }

    /// The position of whatever follows `unused`, the text that [`Self::decode`] left over.
    pub(crate) fn position_after(&self, unused: &str) -> Position {
        match self.next {
            Position::Line(line) => {
                Position::Line(line + memchr_iter(b'\n', unused.as_bytes()).count())
            }
            index => index,
        }
    }
}

/// Reads the lines of `text` that have ended, and returns their bytes.
fn whole_lines(
    text: &str,
    is_first: bool,
    is_last: bool,
    read: impl FnOnce(&str) -> Result<(), Error>,
) -> Result<usize, Error> {
    let bytes = text.as_bytes();
    let after_last_newline = memrchr(b'\n', bytes).map_or(0, |newline| newline + 1);
    let used = if is_last { text.len() } else { after_last_newline };
    let ends_lines_with_cr =
        after_last_newline == 0 && is_first && memchr(b'\r', &bytes[..used]).is_some();
    let with_lf = ends_lines_with_cr.then(|| text.replace('\r', "\n"));
    read(with_lf.as_deref().unwrap_or(&text[..used])).map(|()| used)
}
