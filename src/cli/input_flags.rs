//! The flags that say how to read records.

use super::error::Error;
use crate::ingest::{self, Direction, Format, Options};

/// The query parameters of a write, as flags.
#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
pub(crate) struct InputArgs {
    /// The format [default: by the file's extension, or its first lines]
    #[arg(long)]
    format: Option<Format>,
    /// The field or column that holds the item, such as request.path; repeat it to join several
    #[arg(long, value_name = "NAME")]
    item_field: Vec<String>,
    /// The item as a template, such as '{method} {path|route}'
    #[arg(long, value_name = "TEMPLATE", allow_hyphen_values = true)]
    item: Option<String>,
    /// Count only records for which this holds, such as 'status>=500'; repeat it for more
    #[arg(long = "where", value_name = "CONDITION")]
    conditions: Vec<String>,
    /// The field or column that holds the weight; repeat it for a product
    #[arg(long, value_name = "NAME")]
    weight_field: Vec<String>,
    /// Multiply the weight by this, and round it
    #[arg(long, value_name = "NUMBER")]
    weight_scale: Option<String>,
    /// The field or column that holds the time
    #[arg(long, value_name = "NAME")]
    time_field: Option<String>,
    /// The field or column that says insert or delete
    #[arg(long, value_name = "NAME")]
    pub(crate) op_field: Option<String>,
    /// The words of --op-field that mean an insert
    #[arg(long, value_name = "WORD,...", allow_hyphen_values = true)]
    insert_op: Vec<String>,
    /// The words of --op-field that mean a delete
    #[arg(long, value_name = "WORD,...", allow_hyphen_values = true)]
    delete_op: Vec<String>,
    /// A regular expression whose named groups are a line's fields
    #[arg(long, value_name = "REGEX", allow_hyphen_values = true)]
    pattern: Option<String>,
    /// The names of a table that has no header
    #[arg(long, value_name = "NAME,...")]
    columns: Option<String>,
    /// The field of each JSON record that holds the real record as a line, such as Docker's log
    #[arg(long, value_name = "NAME")]
    unwrap: Option<String>,
    /// What to do with a record that cannot be counted, for any reason [default: error]
    #[arg(long, value_name = "WHAT", value_parser = ["error", "skip"])]
    on_invalid: Option<String>,
    /// What to do with a record that lacks the item, or the named weight or time [default: error]
    #[arg(long, value_name = "WHAT", value_parser = ["error", "skip"])]
    on_missing: Option<String>,
    /// The character set, such as windows-1252, if it is not UTF-8
    #[arg(long, value_name = "LABEL")]
    charset: Option<String>,
    /// Between the cells of a table: comma, semicolon, tab or pipe [default: by the header]
    #[arg(long, value_name = "MARK")]
    delimiter: Option<String>,
    /// The decimal mark of numbers such as 1.000
    #[arg(long, value_name = "MARK", value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// How to read a date like 03/04/2026
    #[arg(long, value_name = "ORDER", value_parser = ["dmy", "mdy"])]
    date_order: Option<String>,
    /// The unit of numeric times [default: s]
    #[arg(long, value_name = "UNIT", value_parser = ["s", "ms", "us", "ns"])]
    time_unit: Option<String>,
    /// The offset of times that state none, such as -05:00 [default: UTC]
    #[arg(long, value_name = "OFFSET", allow_hyphen_values = true)]
    utc_offset: Option<String>,
}

impl InputArgs {
    pub(crate) fn options(&self, direction: Direction) -> Result<Options, Error> {
        let mut options = Options::new(direction, self.format);
        options.records.needs_time = true;
        let parameters = [
            ("item_field", self.item_field.as_slice()),
            ("weight_field", self.weight_field.as_slice()),
            ("item", self.item.as_slice()),
            ("where", self.conditions.as_slice()),
            ("weight_scale", self.weight_scale.as_slice()),
            ("insert_op", self.insert_op.as_slice()),
            ("delete_op", self.delete_op.as_slice()),
            ("pattern", self.pattern.as_slice()),
            ("columns", self.columns.as_slice()),
            ("unwrap", self.unwrap.as_slice()),
            ("on_invalid", self.on_invalid.as_slice()),
            ("time_field", self.time_field.as_slice()),
            ("op_field", self.op_field.as_slice()),
            ("on_missing", self.on_missing.as_slice()),
            ("charset", self.charset.as_slice()),
            ("delimiter", self.delimiter.as_slice()),
            ("decimal", self.decimal.as_slice()),
            ("date_order", self.date_order.as_slice()),
            ("time_unit", self.time_unit.as_slice()),
            ("utc_offset", self.utc_offset.as_slice()),
        ];
        for (key, values) in parameters {
            for value in values {
                options.set(key, value).map_err(|error| Error::other(in_flags(error)))?;
            }
        }
        Ok(options)
    }
}

/// Writes the options that a decoder's message names as this command's flags.
pub(crate) fn in_flags(message: impl ToString) -> String {
    ingest::PARAMETERS.iter().fold(message.to_string(), |message, (name, _)| {
        let flag = name.replace('_', "-");
        [' ', ',', '.']
            .iter()
            .fold(message + " ", |message, after| {
                message.replace(&format!("set {name}{after}"), &format!("set --{flag}{after}"))
            })
            .trim_end()
            .into()
    })
}
