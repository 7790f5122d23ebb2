//! Text in any format to columns, whole or a piece at a time.

use std::time::Duration;

use memchr::{memchr, memchr_iter, memrchr};

use super::bound;
use super::columns::Columns;
use super::error::{Error, Position};
use super::formats::Framing;
use super::formats::json::{self, Shape};
use super::formats::line_records::{self, LineFormat};
use super::formats::table::Table;
use super::recipe::Recipe;
use super::record_options::RecordOptions;
use super::sniff::Reading;

/// What a piece of text gave.
pub(super) struct Fed {
    /// The entries before the fault, if there is one.
    pub(super) columns: Columns,
    /// Bytes read. The rest is an unfinished entry, to be offered again.
    pub(super) used: usize,
    pub(super) fault: Option<Error>,
}

pub(super) struct Decoder {
    reading: Reading,
    next: Position,
    pub(super) json: json::Document,
    pub(super) table: Table,
    /// Reads each line, or each unwrapped one.
    lines: Option<Box<dyn LineFormat>>,
    pub(super) has_bad_bytes: bool,
    /// Of the next piece, if they have been counted.
    pub(super) most_entries: Option<usize>,
    /// For each piece.
    pub(super) time_limit: Option<Duration>,
}

impl Decoder {
    pub(super) fn new(reading: Reading, options: &RecordOptions) -> Result<Self, Error> {
        let next = match reading.format.properties().framing {
            Framing::Json | Framing::Protobuf => Position::Index(0),
            _ => Position::Line(1),
        };
        let records = reading.of_records();
        let open = records.open_lines().filter(|_| reading.inner.is_some() || !records.is_json());
        let lines = open
            .map(|open| open(&Recipe::new(options, records.defaults()).fields, options))
            .transpose()?;
        Ok(Self {
            reading,
            next,
            json: json::Document::default(),
            table: Table::default(),
            lines,
            has_bad_bytes: false,
            most_entries: None,
            time_limit: None,
        })
    }

    /// Decodes the whole entries of `text`. With `last`, nothing may be left over.
    pub(super) fn feed(&mut self, text: &str, last: bool, options: &RecordOptions) -> Fed {
        let count = || bound::most_entries(text.as_bytes(), self.reading.format, options);
        let entries = self.most_entries.take().unwrap_or_else(count);
        let text_bytes = bound::item_bytes(text.len(), entries, options, self.reading);
        let mut columns = Columns::new(text_bytes, entries, options, self.next);
        columns.has_bad_bytes = self.has_bad_bytes;
        self.time_limit.into_iter().for_each(|limit| columns.limit_time(limit));
        let result = self.read(text, last, options, &mut columns);
        self.next = columns.next_position();
        match result {
            Ok(used) => Fed { columns, used, fault: None },
            Err(fault) => Fed { columns, used: 0, fault: Some(fault.at(self.next)) },
        }
    }

    /// Rejects a line that the caller will not offer.
    pub(super) fn reject_line(&mut self, cause: Error, options: &RecordOptions) -> Fed {
        let mut columns = Columns::new(0, 0, options, self.next);
        let fault = match self.next {
            Position::Line(_) => columns.reject(cause).err(),
            Position::Index(_) => Some(cause),
        };
        self.next = columns.next_position();
        Fed { columns, used: 0, fault: fault.map(|fault| fault.at(self.next)) }
    }

    fn read(
        &mut self,
        text: &str,
        last: bool,
        options: &RecordOptions,
        columns: &mut Columns,
    ) -> Result<usize, Error> {
        let (format, defaults) = (self.reading.format, self.reading.of_records().defaults());
        let recipe = || Recipe::new(options, defaults);
        let json_recipe = (format.is_json() && options.names_fields()).then(recipe);
        let lines = self.lines.as_deref_mut().map(|it| it as &mut dyn LineFormat);
        let is_first = self.next == Position::Line(1);
        match (format.properties().framing, lines) {
            (Framing::Json, inner) => self.json.read(
                text,
                last,
                &mut Shape::new(options, json_recipe.as_ref(), inner),
                columns,
            ),
            (Framing::JsonLines, inner) => whole_lines(text, is_first, last, |text| {
                json::read_lines(
                    text,
                    &mut Shape::new(options, json_recipe.as_ref(), inner),
                    columns,
                )
            }),
            (Framing::Table(delimiters), _) => {
                self.table.read(delimiters, text, last, options, columns)
            }
            (Framing::Lines(read), _) => {
                whole_lines(text, is_first, last, |text| read(text, options, columns))
            }
            (Framing::LineRecords(..), Some(format)) => whole_lines(text, is_first, last, |text| {
                line_records::read(format, text, &recipe(), columns)
            }),
            (Framing::Protobuf | Framing::LineRecords(..), _) => {
                Err(Error::invalid("protobuf is not text, and is read only whole"))
            }
        }
    }

    /// The place of whatever follows `unused`, the text that `feed` left over.
    pub(super) fn position_after(&self, unused: &str) -> Position {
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
    last: bool,
    read: impl FnOnce(&str) -> Result<(), Error>,
) -> Result<usize, Error> {
    let bytes = text.as_bytes();
    let after_last_newline = memrchr(b'\n', bytes).map_or(0, |newline| newline + 1);
    let used = if last { text.len() } else { after_last_newline };
    let ends_lines_with_cr =
        after_last_newline == 0 && is_first && memchr(b'\r', &bytes[..used]).is_some();
    let mended = ends_lines_with_cr.then(|| text.replace('\r', "\n"));
    read(mended.as_deref().unwrap_or(&text[..used])).map(|()| used)
}
