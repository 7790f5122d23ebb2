//! Text in any format to columns, whole or a piece at a time.

use memchr::{memchr, memchr_iter, memrchr};

use super::bound;
use super::columns::Columns;
use super::error::{Error, Position};
use super::formats::{Format, Framing, ReadLines, json, table};
use super::record_options::RecordOptions;

/// What a piece of text gave.
pub(super) struct Fed {
    /// The entries before the fault, if there is one.
    pub(super) columns: Columns,
    /// Bytes read. The rest is an unfinished entry, to be offered again.
    pub(super) used: usize,
    pub(super) fault: Option<Error>,
}

pub(super) struct Decoder {
    format: Format,
    next: Position,
    json: json::Document,
    table: Option<table::Layout>,
}

impl Decoder {
    pub(super) fn new(format: Format) -> Self {
        let next = match format.properties().framing {
            Framing::Json | Framing::Protobuf => Position::Index(0),
            Framing::Lines(_) | Framing::Table(_) => Position::Line(1),
        };
        Self { format, next, json: json::Document::default(), table: None }
    }

    /// Decodes the whole entries of `text`. With `last`, nothing may be left over.
    pub(super) fn feed(&mut self, text: &str, last: bool, options: &RecordOptions) -> Fed {
        let text_bytes = text.len() * bound::item_copies(options, self.format);
        let entries = bound::most_entries(text.as_bytes(), self.format);
        let mut columns = Columns::new(text_bytes, entries, options.direction, self.next);
        let result = match self.format.properties().framing {
            Framing::Json => self.json.read(text, last, options, &mut columns),
            Framing::Table(delimiters) => {
                table::read(&mut self.table, delimiters, text, last, options, &mut columns)
            }
            Framing::Lines(read) => self.read_lines(read, text, last, options, &mut columns),
            Framing::Protobuf => {
                Err(Error::invalid("protobuf is not text, and is read only whole"))
            }
        };
        self.next = columns.next_position();
        match result {
            Ok(used) => Fed { columns, used, fault: None },
            Err(fault) => Fed { columns, used: 0, fault: Some(fault.at(self.next)) },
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

    fn read_lines(
        &self,
        read: ReadLines,
        text: &str,
        last: bool,
        options: &RecordOptions,
        columns: &mut Columns,
    ) -> Result<usize, Error> {
        let bytes = text.as_bytes();
        let after_last_newline = memrchr(b'\n', bytes).map_or(0, |newline| newline + 1);
        let used = if last { text.len() } else { after_last_newline };
        let ends_lines_with_cr = after_last_newline == 0
            && self.next == Position::Line(1)
            && memchr(b'\r', &bytes[..used]).is_some();
        let mended = ends_lines_with_cr.then(|| text.replace('\r', "\n"));
        let text = mended.as_deref().unwrap_or(&text[..used]);
        read(text, options, columns)?;
        Ok(used)
    }
}
