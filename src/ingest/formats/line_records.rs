//! What the formats of a record a line share.

use super::lines::for_each_line;
use crate::ingest::columns::Columns;
use crate::ingest::error::Error;
use crate::ingest::recipe::Recipe;
use crate::ingest::record::{Field, Value};
use crate::ingest::record_options::RecordOptions;
use crate::ingest::skips::Reason;

pub(crate) type OpenLines = fn(&[Field<'_>], &RecordOptions) -> Result<Box<dyn LineFormat>, Error>;

pub(crate) trait LineFormat: Send {
    /// Fills in the values that the line has; false if it is no record, but a comment or a header.
    /// A fault with no reason is the whole input's.
    fn read<'t>(
        &mut self,
        line: &'t str,
        fields: &[Field<'_>],
        values: &mut [Value<'t>],
    ) -> Result<bool, Error>;

    /// Visits the name of each field that the line has or declares.
    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str));
}

pub(crate) fn read(
    format: &mut dyn LineFormat,
    text: &str,
    recipe: &Recipe<'_>,
    columns: &mut Columns,
) -> Result<(), Error> {
    let mut values = recipe.blank_values();
    for_each_line(text, |start, end| {
        read_line(format, &text[start..end], recipe, &mut values, columns)
    })
}

pub(crate) fn read_line<'t>(
    format: &mut dyn LineFormat,
    line: &'t str,
    recipe: &Recipe<'_>,
    values: &mut [Value<'t>],
    columns: &mut Columns,
) -> Result<(), Error> {
    columns.check_time()?;
    // A crash, or a rotation by truncation, leaves a run of zeros before a line.
    let line = line.trim_start_matches('\0');
    values.fill(Value::Missing);
    let is_record = if line.trim_ascii().is_empty() {
        Ok(false)
    } else {
        format.read(line, &recipe.fields, values)
    };
    match is_record {
        Ok(true) => return recipe.push(values, columns),
        Ok(false) => columns.pass(1),
        // Such a line lacks every field.
        Err(fault) if fault.reason == Some(Reason::Malformed) && columns.skips_missing => {
            columns.skip(fault)
        }
        Err(fault) if fault.reason.is_some() => return columns.reject(fault),
        Err(fault) => return Err(fault),
    }
    Ok(())
}
