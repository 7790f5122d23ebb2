//! CSV and TSV: records under a header.

mod header;
mod row;

pub(crate) use self::header::{Layout, find as find_header, same_name};
use self::row::{Dialect, Row};
use crate::ingest::columns::Columns;
use crate::ingest::error::Error;
use crate::ingest::number::Decimal;
use crate::ingest::recipe::{Defaults, Recipe};
use crate::ingest::record::Value;
use crate::ingest::record_options::RecordOptions;

/// How far a table has been read.
#[derive(Default)]
pub(crate) struct Table {
    layout: Option<Layout>,
    pub(crate) repeated_headers: u64,
    /// Where the last header stood in the latest text, if it had one.
    pub(crate) header_bytes: Option<std::ops::Range<usize>>,
}

impl Table {
    /// Reads the whole rows of `text`, and returns the number of bytes used.
    pub(crate) fn read(
        &mut self,
        usual_delimiters: &[u8; 4],
        text: &str,
        last: bool,
        options: &RecordOptions,
        columns: &mut Columns,
    ) -> Result<usize, Error> {
        let mut recipe = Recipe::new(options, Defaults::ENTRY);
        let mut used = 0;
        self.header_bytes = None;
        let layout = match &mut self.layout {
            Some(layout) => layout,
            None => {
                let Some(header) =
                    header::find(text, last, usual_delimiters, options, &recipe.fields)?
                else {
                    return Ok(if last { text.len() } else { 0 });
                };
                used = header.bytes;
                self.header_bytes = Some(0..used);
                columns.pass(header.lines);
                self.layout.insert(header.layout)
            }
        };
        // Where the comma is the decimal mark, spreadsheets part cells with semicolons.
        if layout.dialect.delimiter == b',' {
            recipe.decimal.get_or_insert(Decimal::Point);
        }
        let mut values = recipe.blank_values();
        while used < text.len() {
            let rest = &text[used..];
            let (row, first_cell) = match read_row(rest, last, layout, layout.dialect, &mut values)
            {
                Ok(Some(read)) => read,
                Ok(None) => break,
                // With its quotes astray, the row is taken to end with its line.
                Err(fault) => {
                    let Some(end) = rest.find('\n').or(last.then(|| rest.len() - 1)) else { break };
                    columns.reject(fault)?;
                    used += end + 1;
                    continue;
                }
            };
            let written = &rest[..row.bytes];
            // In a table of one column, quotes are how an empty value differs from an empty row.
            if row.filled_cells == 0 && !(layout.width == 1 && rest.starts_with('"')) {
                columns.pass(1);
            } else if layout.has_name(first_cell)
                && let Some(next) = layout.next(written, &recipe.fields)?
            {
                (*layout, self.repeated_headers) = (next, self.repeated_headers + 1);
                self.header_bytes = Some(used..used + row.bytes);
                columns.pass(1);
            } else if let Err(fault) = check_width(&row, written, layout) {
                columns.reject(fault)?;
            } else {
                recipe.push(&values, columns)?;
            }
            columns.pass(row.lines - 1);
            used += row.bytes;
        }
        Ok(used)
    }
}

fn check_width(row: &Row, written: &str, layout: &Layout) -> Result<(), Error> {
    if row.filled_cells > layout.width {
        return Err(Error::invalid(format!(
            "the row has {} cells and the header {}; quote cells that hold {:?}",
            row.filled_cells,
            layout.width,
            char::from(layout.dialect.delimiter)
        )));
    }
    if row.cells < layout.width
        && layout.dialect.delimiter == b'\t'
        && written.matches('"').count() % 2 == 1
    {
        return Err(Error::invalid(
            "the row is short and has an odd quote; between tabs a cell cannot \
             span lines, so save the table as CSV",
        ));
    }
    Ok(())
}

/// Fills in the values, and gives the row with its first cell.
fn read_row<'t>(
    text: &'t str,
    last: bool,
    layout: &Layout,
    dialect: Dialect,
    values: &mut [Value<'t>],
) -> Result<Option<(Row, &'t str)>, Error> {
    values.fill(Value::Missing);
    let mut first_cell = "";
    let row = row::read(text, last, dialect, |column, cell| {
        if column == 0 {
            first_cell = cell.raw();
        }
        for (value, &wanted) in values.iter_mut().zip(&layout.columns) {
            if wanted == Some(column) && !cell.is_absent() {
                *value = Value::Text(cell.text());
            }
        }
    })?;
    match row {
        // Only the header had stray spaces, so those in this row are part of its values.
        Some(row) if dialect.is_padded && !row.is_padded => {
            read_row(text, last, layout, Dialect { is_padded: false, ..dialect }, values)
        }
        row => Ok(row.map(|row| (row, first_cell))),
    }
}
