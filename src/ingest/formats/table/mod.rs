//! CSV and TSV: records under a header.

mod header;
mod row;

pub(crate) use self::header::{Layout, same_name};
use self::row::{Dialect, Row};
use crate::ingest::columns::Columns;
use crate::ingest::error::Error;
use crate::ingest::number::Decimal;
use crate::ingest::record::{Fields, Value, Values};
use crate::ingest::record_options::RecordOptions;

/// Reads the whole rows of `text`, and returns the number of bytes used.
pub(crate) fn read(
    layout: &mut Option<Layout>,
    usual_delimiters: &[u8; 4],
    text: &str,
    last: bool,
    options: &RecordOptions,
    columns: &mut Columns,
) -> Result<usize, Error> {
    let mut fields = Fields::new(options);
    let mut used = 0;
    let layout = match layout {
        Some(layout) => layout,
        None => {
            let Some(header) =
                header::find(text, last, usual_delimiters, options.delimiter, &fields)?
            else {
                return Ok(if last { text.len() } else { 0 });
            };
            used = header.bytes;
            columns.pass(header.lines);
            layout.insert(header.layout)
        }
    };
    // Where the comma is the decimal mark, spreadsheets part cells with semicolons.
    if layout.dialect.delimiter == b',' {
        fields.decimal.get_or_insert(Decimal::Point);
    }
    while used < text.len() {
        let rest = &text[used..];
        let Some((row, values)) = read_record(rest, last, layout, layout.dialect)? else { break };
        // In a table of one column, quotes are how an empty value differs from an empty row.
        if row.filled_cells == 0 && !(layout.width == 1 && rest.starts_with('"')) {
            columns.pass(1);
        } else if row.filled_cells > layout.width {
            return Err(Error::invalid(format!(
                "the row has {} cells and the header {}; quote cells that hold {:?}",
                row.filled_cells,
                layout.width,
                char::from(layout.dialect.delimiter)
            )));
        } else if row.cells < layout.width && has_stray_quote(&rest[..row.bytes], layout.dialect) {
            return Err(Error::invalid(
                "the row is short and has an odd quote; between tabs a cell cannot \
                 span lines, so save the table as CSV",
            ));
        } else {
            fields.push(&values, columns)?;
        }
        columns.pass(row.lines - 1);
        used += row.bytes;
    }
    Ok(used)
}

fn has_stray_quote(row: &str, dialect: Dialect) -> bool {
    dialect.delimiter == b'\t' && row.matches('"').count() % 2 == 1
}

fn read_record<'a>(
    text: &'a str,
    last: bool,
    layout: &Layout,
    dialect: Dialect,
) -> Result<Option<(Row, Values<'a>)>, Error> {
    let mut values = Values::default();
    let row = row::read(text, last, dialect, |column, cell| {
        for (value, wanted) in values.iter_mut().zip(layout.columns) {
            if wanted == Some(column) && !cell.is_absent() {
                *value = Value::Text(cell.text());
            }
        }
    })?;
    match row {
        // Only the header had stray spaces, so those in this row are part of its values.
        Some(row) if dialect.is_padded && !row.is_padded => {
            drop(values);
            read_record(text, last, layout, Dialect { is_padded: false, ..dialect })
        }
        row => Ok(row.map(|row| (row, values))),
    }
}
