//! Finds a table's header: the first row that holds the wanted column names. That also decides the
//! delimiter, and skips any title above the header.

use super::row::{self, Dialect, Row};
use crate::ingest::diagnostics::{Error, diagnostic, quote};
use crate::ingest::options::RecordOptions;
use crate::ingest::values::{BAD_BYTE, Field};

/// The header must end within this many lines and bytes of the top.
const SEARCHED_LINES: usize = 32;
const SEARCHED_BYTES: usize = 128 << 10;
/// The most names that are kept, for errors and to recognise a repeated header.
pub(super) const KEPT_NAMES: usize = 64;

#[derive(Debug, Clone)]
pub(crate) struct TableSchema {
    pub(super) dialect: Dialect,
    /// The column of each field.
    pub(super) columns: Vec<Option<usize>>,
    pub(super) width: usize,
    pub(crate) names: Vec<String>,
    /// A Bloom filter of the names, which rules most cells out at once.
    signatures: u64,
}

fn signature(name: &str) -> u64 {
    let name = name.trim_start_matches('\u{feff}').trim_ascii().as_bytes();
    let letter = |byte: Option<&u8>| usize::from(byte.map_or(0, u8::to_ascii_lowercase));
    1 << ((7 * name.len() + 3 * letter(name.first()) + letter(name.last())) % 64)
}

impl TableSchema {
    /// Whether a row that starts with this cell may be a header.
    #[inline]
    pub(super) fn has_name(&self, cell: &str) -> bool {
        let is_named = |name: &String| {
            !name.is_empty() && signature(name) == signature(cell) && same_name(name, cell)
        };
        self.signatures & signature(cell) != 0 && self.names.iter().any(is_named)
    }

    /// The schema that `row` declares, if it is the header of another table, as in files that were
    /// concatenated.
    pub(super) fn next(&self, row: &str, fields: &[Field<'_>]) -> Result<Option<Self>, Error> {
        let Some(candidate) = Candidate::read(row, true, self.dialect, fields)? else {
            return Ok(None);
        };
        let known = candidate.names.iter().filter(|name| self.has_name(name)).count();
        let is_same_twice =
            candidate.names.len() > 1 && candidate.names.iter().all(|it| *it == candidate.names[0]);
        if known < self.names.iter().filter(|name| !name.is_empty()).count().min(2) || is_same_twice
        {
            return Ok(None);
        }
        match candidate.missing_field(fields) {
            Some(_) => Err(candidate.missing_column(fields)),
            None => candidate.schema().map(Some),
        }
    }
}

pub(crate) struct Header {
    pub(crate) schema: TableSchema,
    /// The bytes from the top of the text to the end of the header.
    pub(super) bytes: usize,
    pub(super) lines: usize,
}

/// Column names match whatever their case and spacing.
pub(crate) fn same_name(a: &str, b: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        let words = name.trim_start_matches('\u{feff}').split_whitespace();
        words.flat_map(|word| word.chars().flat_map(char::to_lowercase).chain([' ']))
    }
    letters(a).eq(letters(b))
}

/// Returns `None` if it needs more text or, with `is_last`, if the text is blank.
pub(crate) fn find_header(
    text: &str,
    is_last: bool,
    usual: &[u8; 4],
    options: &RecordOptions,
    fields: &[Field<'_>],
) -> Result<Option<Header>, Error> {
    let delimiters = if options.delimiter.is_some() { options.delimiter.as_slice() } else { usual };
    if let Some(names) = &options.columns {
        return header_from_names(names, text, is_last, delimiters, fields);
    }
    let dialects = || {
        let dialect = |&delimiter| Dialect { delimiter, is_padded: true };
        delimiters.iter().map(dialect)
    };
    let is_cut = text.len() > SEARCHED_BYTES;
    let (text, is_last) = (&text[..text.floor_char_boundary(SEARCHED_BYTES)], is_last && !is_cut);
    let mut start = 0;
    let mut widest = None::<Candidate<'_>>;
    for line in 0..SEARCHED_LINES {
        let rest = &text[start..];
        let line_bytes = match rest.find(['\n', '\r']) {
            Some(end) => end + 1 + usize::from(rest[end..].starts_with("\r\n")),
            None if is_last => rest.len(),
            None if is_cut => break,
            None => return Ok(None),
        };
        for dialect in dialects() {
            let candidate = match Candidate::read(rest, is_last, dialect, fields) {
                Ok(Some(candidate)) => candidate,
                Ok(None) if !is_cut => return Ok(None),
                // A title need not be a well-formed row.
                _ => continue,
            };
            let is_title = candidate.row.filled_cells == 1
                && candidate.missing_field(fields).is_none()
                && dialects().any(|it| is_wide_header(&rest[candidate.row.bytes..], it, fields));
            if candidate.missing_field(fields).is_none() && !is_title {
                let (bytes, lines) = (start + candidate.row.bytes, line + candidate.row.lines);
                return Ok(Some(Header { schema: candidate.schema()?, bytes, lines }));
            }
            if candidate.row.filled_cells > widest.as_ref().map_or(0, |it| it.row.filled_cells) {
                widest = Some(candidate);
            }
        }
        start += line_bytes;
    }
    match widest {
        Some(widest) => Err(widest.missing_column(fields)),
        None if text.trim().is_empty() && !is_cut => Ok(None),
        None => Err(Error::invalid(format!(
            "no header lies within the first {SEARCHED_LINES} lines and {SEARCHED_BYTES} bytes"
        ))),
    }
}

/// The schema of a table whose names the caller gave. Its delimiter is the one that best fits them.
fn header_from_names(
    names: &[String],
    text: &str,
    is_last: bool,
    delimiters: &[u8],
    fields: &[Field<'_>],
) -> Result<Option<Header>, Error> {
    let text = text.trim_start();
    if !is_last && !text.contains(['\n', '\r']) {
        return Ok(None);
    }
    let mismatch = |delimiter: &&u8| {
        let dialect = Dialect { delimiter: **delimiter, is_padded: false };
        let cells =
            row::read(text, true, dialect, |_, _| {}).ok().flatten().map_or(0, |row| row.cells);
        (cells <= 1 && names.len() > 1, cells.abs_diff(names.len()))
    };
    let delimiter = delimiters.iter().min_by_key(mismatch).copied().unwrap_or(b',');
    let header = names
        .iter()
        .map(|name| format!("\"{}\"", name.replace('"', "\"\"")))
        .collect::<Vec<_>>()
        .join(",");
    let commas = Dialect { delimiter: b',', is_padded: false };
    let Some(candidate) = Candidate::read(&header, true, commas, fields)? else { return Ok(None) };
    if candidate.missing_field(fields).is_some() {
        return Err(candidate.missing_column(fields));
    }
    let schema =
        TableSchema { dialect: Dialect { delimiter, is_padded: false }, ..candidate.schema()? };
    Ok(Some(Header { schema, bytes: 0, lines: 0 }))
}

/// Whether `text` starts with a header of several columns, under a title such as "Country".
fn is_wide_header(text: &str, dialect: Dialect, fields: &[Field<'_>]) -> bool {
    let next = Candidate::read(text.trim_start(), true, dialect, fields).ok().flatten();
    next.is_some_and(|next| next.row.filled_cells > 1 && next.missing_field(fields).is_none())
}

/// A row, read as if it were the header.
struct Candidate<'a> {
    row: Row,
    dialect: Dialect,
    columns: Vec<Option<usize>>,
    repeated: Option<&'a str>,
    names: Vec<&'a str>,
}

impl<'a> Candidate<'a> {
    fn read(
        text: &'a str,
        is_last: bool,
        dialect: Dialect,
        fields: &[Field<'_>],
    ) -> Result<Option<Self>, Error> {
        // For each field: its column, whether the name matches exactly, and any other name that
        // matches equally well.
        let mut best = vec![None::<(usize, bool, Option<&str>)>; fields.len()];
        let mut names = Vec::new();
        let row = row::read(text, is_last, dialect, |column, cell| {
            let name = cell.text();
            for (index, field) in
                fields.iter().enumerate().filter(|(_, field)| same_name(field.name, &name))
            {
                let is_exact = field.name == name;
                match &mut best[index] {
                    Some((_, true, _)) if !is_exact => {}
                    Some((_, was_exact, rival)) if *was_exact == is_exact => {
                        *rival = Some(cell.raw());
                    }
                    other => *other = Some((column, is_exact, None)),
                }
            }
            if names.len() < KEPT_NAMES {
                names.push(cell.raw());
            }
        })?;
        let columns = best.iter().map(|found| found.map(|(column, ..)| column)).collect();
        let repeated = best.iter().flatten().find_map(|(.., rival)| *rival);
        Ok(row.map(|row| Self { row, dialect, columns, repeated, names }))
    }

    fn missing_field<'f>(&self, fields: &[Field<'f>]) -> Option<Field<'f>> {
        let mut columns = fields.iter().zip(&self.columns);
        columns
            .find(|(field, column)| field.is_required && column.is_none())
            .map(|(field, _)| *field)
    }

    fn schema(&self) -> Result<TableSchema, Error> {
        if let Some(name) = self.repeated {
            let detail = format!("the header has two columns named {}; rename one", quote(name));
            return Err(Error::invalid(detail));
        }
        if self.names.first() == Some(&"#fields") {
            return Err(Error::invalid(diagnostic!(
                "the header starts with #fields, which is no column; set `format` to zeek"
            )));
        }
        let is_padded = self.row.is_padded && self.row.filled_cells > 1;
        let short = |name: &&str| name[..name.floor_char_boundary(256)].trim().to_owned();
        Ok(TableSchema {
            dialect: Dialect { is_padded, ..self.dialect },
            columns: self.columns.clone(),
            width: self.row.cells,
            names: self.names.iter().map(short).collect(),
            signatures: self.names.iter().fold(0, |all, name| all | signature(name)),
        })
    }

    fn missing_column(&self, fields: &[Field<'_>]) -> Error {
        if self.names.iter().any(|name| name.contains(BAD_BYTE)) {
            return Error::invalid(Error::bad_encoding().detail);
        }
        let item = Field::required("item", "item_field");
        self.missing_field(fields)
            .unwrap_or(item)
            .not_among("the header has no column", &self.names)
    }
}
