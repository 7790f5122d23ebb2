//! Text in any format to columns, whole or a piece at a time.

use memchr::{memchr, memchr_iter, memrchr};

use super::columns::Columns;
use super::error::{Error, Position};
use super::options::{Format, Options};
use super::{bound, json, lines, table, weblog};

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
        let next = if format == Format::Json { Position::Index(0) } else { Position::Line(1) };
        Self { format, next, json: json::Document::default(), table: None }
    }

    /// Decodes the whole entries of `text`. With `last`, nothing may be left over.
    pub(super) fn feed(&mut self, text: &str, last: bool, options: &Options) -> Fed {
        let text_bytes = text.len() * bound::item_copies(options, self.format);
        let entries = bound::most_entries(text.as_bytes(), self.format);
        let mut columns = Columns::new(text_bytes, entries, options.direction, self.next);
        let result = match self.format {
            Format::Json => self.json.read(text, last, options, &mut columns),
            Format::Csv | Format::Tsv => {
                table::read(&mut self.table, self.format, text, last, options, &mut columns)
            }
            _ => self.read_lines(text, last, options, &mut columns),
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
        text: &str,
        last: bool,
        options: &Options,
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
        match self.format {
            Format::Weighted => lines::read_weighted(text, options, columns),
            Format::Ndjson => json::read_lines(text, options, columns),
            Format::Weblog => weblog::read(text, options, columns),
            _ => lines::read_items(text, columns),
        }?;
        Ok(used)
    }
}
