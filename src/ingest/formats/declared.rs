//! Logs that declare their columns in a line that starts with `#`: the W3C extended format of
//! IIS and CloudFront, and Zeek's. The columns may be declared again at any line.

use super::line_records::LineFormat;
use super::table::same_name;
use crate::ingest::diagnostics::{Error, Reason, diagnostic};
use crate::ingest::options::RecordOptions;
use crate::ingest::values::{Field, Value};

const MAX_COLUMNS: usize = 1024;

struct Declared {
    is_zeek: bool,
    /// Zeek's separator. A W3C line is split at tabs if it has any, and otherwise at spaces.
    separator: char,
    unset: String,
    empty: Option<String>,
    /// The column of each field; empty until some are declared.
    columns: Vec<Option<usize>>,
    width: usize,
    /// The index of the field `time`, and the column `date` that is joined to it.
    dated: Option<(usize, usize)>,
    /// Whether to reject a header that lacks a required column.
    is_strict: bool,
}

pub(crate) fn open_w3c(
    fields: &[Field<'_>],
    options: &RecordOptions,
) -> Result<Box<dyn LineFormat>, Error> {
    open(false, fields, options)
}

pub(crate) fn open_zeek(
    fields: &[Field<'_>],
    options: &RecordOptions,
) -> Result<Box<dyn LineFormat>, Error> {
    open(true, fields, options)
}

fn open(
    is_zeek: bool,
    fields: &[Field<'_>],
    options: &RecordOptions,
) -> Result<Box<dyn LineFormat>, Error> {
    let mut format = Declared {
        is_zeek,
        separator: '\t',
        unset: "-".into(),
        empty: is_zeek.then(|| "(empty)".into()),
        columns: Vec::new(),
        width: 0,
        dated: None,
        is_strict: !options.skip_invalid && !options.skip_missing,
    };
    if let Some(names) = &options.columns {
        format.declare(&names.iter().map(String::as_str).collect::<Vec<_>>(), fields)?;
    }
    Ok(Box::new(format))
}

pub(crate) fn is_w3c_header(line: &str) -> bool {
    line.starts_with("#Fields:")
}

pub(crate) fn is_zeek_header(line: &str) -> bool {
    line.starts_with("#separator ") || line.starts_with("#fields\t")
}

impl Declared {
    /// Applies a line that starts with `#`, and returns the column names if it declares them.
    fn directive<'t>(&mut self, line: &'t str) -> Option<Vec<&'t str>> {
        if !self.is_zeek {
            return Some(
                line.strip_prefix("#Fields:")?.split_ascii_whitespace().take(MAX_COLUMNS).collect(),
            );
        }
        if let Some(given) = line.strip_prefix("#separator ") {
            let escaped =
                given.strip_prefix("\\x").and_then(|hex| u8::from_str_radix(hex, 16).ok());
            self.separator = escaped.map(char::from).or(given.chars().next())?;
        }
        match line.split_once(self.separator)? {
            ("#fields", names) => {
                return Some(names.split(self.separator).take(MAX_COLUMNS).collect());
            }
            ("#unset_field", word) if word.len() < 64 => self.unset = word.into(),
            ("#empty_field", word) if word.len() < 64 => self.empty = Some(word.into()),
            _ => {}
        }
        None
    }

    fn declare(&mut self, names: &[&str], fields: &[Field<'_>]) -> Result<(), Error> {
        let column = |wanted: &str| names.iter().position(|name| same_name(name, wanted));
        let lacking = fields.iter().find(|field| field.is_required && column(field.name).is_none());
        if let Some(field) = lacking.filter(|_| self.is_strict) {
            return Err(field.not_among("the header has no column", names));
        }
        self.columns = fields.iter().map(|field| column(field.name)).collect();
        let time = fields.iter().position(|field| field.name == "time");
        self.dated = time.zip(column("date"));
        // A time of day without its date cannot date an event.
        if let Some(time) = time.filter(|&it| !fields[it].is_named && !self.is_zeek) {
            self.columns[time].take_if(|_| self.dated.is_none());
        }
        self.width = names.len();
        Ok(())
    }

    fn cells<'t>(&self, line: &'t str) -> impl Iterator<Item = &'t str> + use<'t> {
        let separator = if self.is_zeek || line.contains('\t') { self.separator } else { ' ' };
        let has_quotes = !self.is_zeek && separator == ' ';
        let mut rest = Some(if has_quotes { line.trim_ascii() } else { line });
        std::iter::from_fn(move || {
            let text = rest?;
            let inside = text.strip_prefix('"').filter(|_| has_quotes);
            let cell = inside
                .and_then(|it| {
                    it.split_once("\" ")
                        .map(|(cell, after)| (cell, Some(after)))
                        .or(it.strip_suffix('"').map(|it| (it, None)))
                })
                .or_else(|| {
                    text.split_once(separator)
                        .filter(|_| inside.is_none())
                        .map(|(cell, after)| (cell, Some(after)))
                });
            let (cell, after) = cell.unwrap_or((text, None));
            rest = after.map(|it| if has_quotes { it.trim_ascii_start() } else { it });
            Some(cell)
        })
    }
}

impl LineFormat for Declared {
    fn read<'t>(
        &mut self,
        line: &'t str,
        fields: &[Field<'_>],
        values: &mut [Value<'t>],
    ) -> Result<bool, Error> {
        let line = line.trim_start_matches('\u{feff}');
        if line.starts_with('#') {
            return self
                .directive(line)
                .map_or(Ok(()), |names| self.declare(&names, fields))
                .map(|()| false);
        }
        let mut cells = 0;
        let mut date = None;
        for cell in self.cells(line) {
            let text = if Some(cell) == self.empty.as_deref() { "" } else { cell };
            for (value, _) in
                values.iter_mut().zip(&self.columns).filter(|(_, it)| **it == Some(cells))
            {
                *value = (cell != self.unset).then_some(text).into();
            }
            date = date.or(self
                .dated
                .filter(|&(_, column)| column == cells)
                .map(|(time, _)| (time, cell)));
            cells += 1;
        }
        if cells != self.width {
            let detail = match self.width {
                0 => {
                    diagnostic!(
                        "no line before this one declares the fields; set `columns` to their names"
                    )
                }
                width => format!("the line has {cells} fields and the header {width}").into(),
            };
            return Err(Error::of_record(Reason::Malformed, detail));
        }
        if let Some((time, date)) = date {
            values[time] =
                Value::Text(format!("{date} {}", values[time].text().unwrap_or_default()).into());
        }
        Ok(true)
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        self.directive(line).unwrap_or_default().into_iter().for_each(visit);
    }
}
