//! CSV and TSV: records under a header.

use super::header::{TableSchema, find_header};
use super::row::{self, Dialect, Row};
use crate::ingest::diagnostics::Error;
use crate::ingest::mapping::{BatchBuilder, DefaultFields, Mapper};
use crate::ingest::options::RecordOptions;
use crate::ingest::values::{DecimalMark, Marks, Value};

/// How far a table has been read.
#[derive(Default)]
pub(crate) struct Table {
    schema: Option<TableSchema>,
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
        is_last: bool,
        options: &RecordOptions,
        builder: &mut BatchBuilder,
    ) -> Result<usize, Error> {
        let mut mapper = Mapper::new(options, DefaultFields::ENTRY)?;
        let mut used = 0;
        self.header_bytes = None;
        let schema = match &mut self.schema {
            Some(schema) => schema,
            None => {
                let Some(header) =
                    find_header(text, is_last, usual_delimiters, options, &mapper.fields)?
                else {
                    return Ok(if is_last { text.len() } else { 0 });
                };
                used = header.bytes;
                self.header_bytes = Some(0..used);
                builder.ignore(header.lines);
                self.schema.insert(header.schema)
            }
        };
        // Spreadsheets that write a decimal comma separate their cells with semicolons.
        mapper.marks = match options.decimal {
            Some(mark) => Marks::Given(mark),
            None if schema.dialect.delimiter == b',' => Marks::Given(DecimalMark::Point),
            None => Marks::Unknown,
        };
        let mut values = mapper.blank_values();
        while used < text.len() {
            let rest = &text[used..];
            let (row, first_cell) =
                match read_row(rest, is_last, schema, schema.dialect, &mut values) {
                    Ok(Some(read)) => read,
                    Ok(None) => break,
                    // A row with unbalanced quotes is taken to end with its line.
                    Err(error) => {
                        let Some(end) = rest.find('\n').or(is_last.then(|| rest.len() - 1)) else {
                            break;
                        };
                        builder.reject(error)?;
                        used += end + 1;
                        continue;
                    }
                };
            let written = &rest[..row.bytes];
            // In a table of one column, quotes are how an empty value differs from an empty row.
            if row.filled_cells == 0 && !(schema.width == 1 && rest.starts_with('"')) {
                builder.ignore(1);
            } else if schema.has_name(first_cell)
                && let Some(next) = schema.next(written, &mapper.fields)?
            {
                *schema = next;
                self.repeated_headers += 1;
                self.header_bytes = Some(used..used + row.bytes);
                builder.ignore(1);
            } else if let Err(error) = check_width(&row, written, schema) {
                builder.reject(error)?;
            } else {
                mapper.push(&values, builder)?;
            }
            builder.ignore(row.lines - 1);
            used += row.bytes;
        }
        Ok(used)
    }
}

fn check_width(row: &Row, written: &str, schema: &TableSchema) -> Result<(), Error> {
    if row.filled_cells > schema.width {
        return Err(Error::invalid(format!(
            "the row has {} cells and the header {}; quote cells that hold {:?}",
            row.filled_cells,
            schema.width,
            char::from(schema.dialect.delimiter)
        )));
    }
    if row.cells < schema.width
        && schema.dialect.delimiter == b'\t'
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
    is_last: bool,
    schema: &TableSchema,
    dialect: Dialect,
    values: &mut [Value<'t>],
) -> Result<Option<(Row, &'t str)>, Error> {
    values.fill(Value::Missing);
    let mut first_cell = "";
    let row = row::read(text, is_last, dialect, |column, cell| {
        if column == 0 {
            first_cell = cell.raw();
        }
        for (value, &wanted) in values.iter_mut().zip(&schema.columns) {
            if wanted == Some(column) && !cell.is_absent() {
                *value = Value::Text(cell.text());
            }
        }
    })?;
    match row {
        // Only the header had stray spaces, so those in this row are part of its values.
        Some(row) if dialect.is_padded && !row.is_padded => {
            read_row(text, is_last, schema, Dialect { is_padded: false, ..dialect }, values)
        }
        row => Ok(row.map(|row| (row, first_cell))),
    }
}
