//! Splits one row of a table into cells.
//!
//! Written here because the `csv` crate never fails: it reads an unclosed quote as
//! a cell that runs to the end of the input, and the rows in it would vanish.

use std::borrow::Cow;

use memchr::{memchr, memchr_iter, memchr3};

use crate::ingest::diagnostics::Error;

#[derive(Debug, Clone, Copy)]
pub(super) struct Dialect {
    pub(super) delimiter: u8,
    /// A space follows every delimiter, and belongs to it.
    pub(super) is_padded: bool,
}

pub(super) struct Cell<'a> {
    raw: &'a str,
    is_quoted: bool,
}

impl<'a> Cell<'a> {
    pub(super) fn text(&self) -> Cow<'a, str> {
        if !self.is_quoted || !self.raw.contains('"') {
            return self.raw.into();
        }
        let mut text = String::with_capacity(self.raw.len());
        text.extend(self.raw.split_inclusive('"').step_by(2));
        text.into()
    }

    /// The cell as written, without its outer quotes.
    pub(super) fn raw(&self) -> &'a str {
        self.raw
    }

    /// A quoted `""` is an empty value, and a cell with nothing in it is a missing one.
    pub(super) fn is_absent(&self) -> bool {
        self.raw.is_empty() && !self.is_quoted
    }
}

pub(super) struct Row {
    pub(super) bytes: usize,
    pub(super) lines: usize,
    pub(super) cells: usize,
    /// One past the last cell that is not blank; 0 for a blank row.
    pub(super) filled_cells: usize,
    /// Whether a space followed each delimiter that had a cell after it.
    pub(super) is_padded: bool,
}

/// Visits each cell of the row that `text` starts with. Returns `None` if it needs more text.
pub(super) fn read<'a>(
    text: &'a str,
    is_last: bool,
    dialect: Dialect,
    mut visit: impl FnMut(usize, Cell<'a>),
) -> Result<Option<Row>, Error> {
    let bytes = text.as_bytes();
    // Tab-separated files are often written with no quoting, so that a cell may start
    // with a quote. There, only a cell wholly in quotes on one line is quoted.
    let has_bare_quotes = dialect.delimiter == b'\t';
    let mut row = Row { bytes: 0, lines: 1, cells: 0, filled_cells: 0, is_padded: true };
    let mut at = 0;
    loop {
        let ends_cell = |at: usize| {
            bytes.get(at).is_none_or(|byte| [dialect.delimiter, b'\n', b'\r'].contains(byte))
        };
        if row.cells > 0 && !ends_cell(at) {
            row.is_padded &= bytes[at] == b' ';
            at += usize::from(dialect.is_padded && bytes[at] == b' ');
        }
        let closing = match bytes.get(at) {
            Some(b'"') => match closing_quote(bytes, at + 1, has_bare_quotes) {
                Some(closing) if ends_cell(closing + 1) => Some(closing),
                _ if has_bare_quotes => None,
                None if !is_last => return Ok(None),
                None => return Err(bad_quote("a quoted cell is never closed")),
                Some(_) => return Err(bad_quote("text follows the closing quote of a cell")),
            },
            _ => None,
        };
        let (raw, end) = match closing {
            Some(closing) => {
                row.lines += memchr_iter(b'\n', &bytes[at..closing]).count();
                (&text[at + 1..closing], closing + 1)
            }
            None => {
                let length = memchr3(dialect.delimiter, b'\n', b'\r', &bytes[at..]);
                let end = length.map_or(bytes.len(), |length| at + length);
                (&text[at..end], end)
            }
        };
        visit(row.cells, Cell { raw, is_quoted: closing.is_some() });
        row.cells += 1;
        if !raw.trim_ascii().is_empty() {
            row.filled_cells = row.cells;
        }
        row.bytes = match bytes[end..] {
            [] | [b'\r'] if !is_last => return Ok(None),
            [] => end,
            [b'\r', b'\n', ..] => end + 2,
            [b'\r' | b'\n', ..] => end + 1,
            _ => {
                at = end + 1;
                continue;
            }
        };
        return Ok(Some(row));
    }
}

/// The first quote from `at` on that is not one of a pair.
fn closing_quote(bytes: &[u8], mut at: usize, within_line: bool) -> Option<usize> {
    loop {
        let rest = &bytes[at..];
        at += if within_line { memchr3(b'"', b'\n', b'\r', rest) } else { memchr(b'"', rest) }?;
        match bytes[at..] {
            [b'"', b'"', ..] => at += 2,
            [b'"', ..] => return Some(at),
            _ => return None,
        }
    }
}

fn bad_quote(problem: &str) -> Error {
    Error::invalid(format!("{problem}; put the whole cell in quotes, and double those inside it"))
}
