//! Finds a table's header: the first row that holds the wanted column names.
//! That also settles the delimiter, and passes over a title.

use super::row::{self, Dialect, Row};
use crate::ingest::error::{Error, quote};
use crate::ingest::record::{Fields, ITEM, ROLES};

/// The header must end within this many lines and bytes of the top.
const SEARCHED_LINES: usize = 32;
const SEARCHED_BYTES: usize = 128 << 10;
const LISTED_COLUMNS: usize = 16;

#[derive(Debug, Clone)]
pub(crate) struct Layout {
    pub(super) dialect: Dialect,
    /// The column of each role.
    pub(super) columns: [Option<usize>; ROLES],
    pub(super) width: usize,
}

pub(super) struct Header {
    pub(super) layout: Layout,
    /// From the top of the text to the end of the header.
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

/// `None` asks for more text or, with `last`, means that the text is blank.
pub(super) fn find(
    text: &str,
    last: bool,
    usual: &[u8; 4],
    delimiter: Option<u8>,
    fields: &Fields<'_>,
) -> Result<Option<Header>, Error> {
    let delimiters = if delimiter.is_some() { delimiter.as_slice() } else { usual };
    let dialects = || {
        let dialect = |&delimiter| Dialect { delimiter, is_padded: true };
        delimiters.iter().map(dialect)
    };
    let is_cut = text.len() > SEARCHED_BYTES;
    let (text, last) = (&text[..text.floor_char_boundary(SEARCHED_BYTES)], last && !is_cut);
    let (mut start, mut widest) = (0, None::<Candidate<'_>>);
    for line in 0..SEARCHED_LINES {
        let rest = &text[start..];
        let line_bytes = match rest.find(['\n', '\r']) {
            Some(end) => end + 1 + usize::from(rest[end..].starts_with("\r\n")),
            None if last => rest.len(),
            None if is_cut => break,
            None => return Ok(None),
        };
        for dialect in dialects() {
            let candidate = match Candidate::read(rest, last, dialect, fields) {
                Ok(Some(candidate)) => candidate,
                Ok(None) if !is_cut => return Ok(None),
                // A title need not be a well-formed row.
                _ => continue,
            };
            let is_title = candidate.row.filled_cells == 1
                && candidate.lacking(fields).is_none()
                && dialects().any(|it| is_wide_header(&rest[candidate.row.bytes..], it, fields));
            if candidate.lacking(fields).is_none() && !is_title {
                let (bytes, lines) = (start + candidate.row.bytes, line + candidate.row.lines);
                return Ok(Some(Header { layout: candidate.layout()?, bytes, lines }));
            }
            if candidate.row.filled_cells > widest.as_ref().map_or(0, |it| it.row.filled_cells) {
                widest = Some(candidate);
            }
        }
        start += line_bytes;
    }
    match widest {
        Some(widest) => Err(widest.refusal(fields)),
        None if text.trim().is_empty() && !is_cut => Ok(None),
        None => Err(Error::invalid(format!(
            "no header lies within the first {SEARCHED_LINES} lines and {SEARCHED_BYTES} bytes"
        ))),
    }
}

/// Whether `text` starts with a header of several columns, under a title such as "Country".
fn is_wide_header(text: &str, dialect: Dialect, fields: &Fields<'_>) -> bool {
    let next = Candidate::read(text.trim_start(), true, dialect, fields).ok().flatten();
    next.is_some_and(|next| next.row.filled_cells > 1 && next.lacking(fields).is_none())
}

/// A row, read as if it were the header.
struct Candidate<'a> {
    row: Row,
    dialect: Dialect,
    columns: [Option<usize>; ROLES],
    repeated: Option<&'a str>,
    names: Vec<&'a str>,
}

impl<'a> Candidate<'a> {
    fn read(
        text: &'a str,
        last: bool,
        dialect: Dialect,
        fields: &Fields<'_>,
    ) -> Result<Option<Self>, Error> {
        // For each role: its column, whether the name is exact, and a rival as good.
        let mut best = [None::<(usize, bool, Option<&str>)>; ROLES];
        let mut names = Vec::new();
        let row = row::read(text, last, dialect, |column, cell| {
            let name = cell.text();
            for (role, field) in fields.iter().filter(|(_, field)| same_name(field.name, &name)) {
                let is_exact = field.name == name;
                match &mut best[role] {
                    Some((_, true, _)) if !is_exact => {}
                    Some((_, was_exact, rival)) if *was_exact == is_exact => {
                        *rival = Some(cell.raw());
                    }
                    other => *other = Some((column, is_exact, None)),
                }
            }
            if names.len() < LISTED_COLUMNS {
                names.push(cell.raw());
            }
        })?;
        let columns = best.map(|found| found.map(|(column, ..)| column));
        let repeated = best.iter().flatten().find_map(|(.., rival)| *rival);
        Ok(row.map(|row| Self { row, dialect, columns, repeated, names }))
    }

    fn lacking<'f>(&self, fields: &Fields<'f>) -> Option<(usize, &'f str)> {
        let mut required = fields.iter().filter(|(_, field)| field.is_required);
        required.find(|&(role, _)| self.columns[role].is_none()).map(|(role, it)| (role, it.name))
    }

    fn layout(&self) -> Result<Layout, Error> {
        if let Some(name) = self.repeated {
            let detail = format!("the header has two columns named {}; rename one", quote(name));
            return Err(Error::invalid(detail));
        }
        let is_padded = self.row.is_padded && self.row.filled_cells > 1;
        let dialect = Dialect { is_padded, ..self.dialect };
        Ok(Layout { dialect, columns: self.columns, width: self.row.cells })
    }

    fn refusal(&self, fields: &Fields<'_>) -> Error {
        let (role, name) = self.lacking(fields).unwrap_or((ITEM, "item"));
        let option = ["weight_field", "time_field", "op_field"].get(role).unwrap_or(&"item_field");
        let names: Vec<String> = self.names.iter().map(|name| quote(name)).collect();
        let more = if self.row.cells > names.len() { ", ..." } else { "" };
        Error::invalid(format!(
            "the header has no column {}; set {option} to one of {}{more}",
            quote(name),
            names.join(", ")
        ))
    }
}
