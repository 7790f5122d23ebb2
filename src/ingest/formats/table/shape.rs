//! Tells whether some lines are a table, when no column's name is known to look for.

use super::header::KEPT_NAMES;
use super::row::{self, Dialect};
use crate::ingest::values::number;

const SAMPLED_ROWS: usize = 32;
const MAX_NAME_BYTES: usize = 100;
/// A sentence with a comma in it has two parts as well, so names must be short if there are two.
const MAX_WORDS_OF_TWO_NAMES: usize = 3;

pub(crate) struct Shape {
    pub(crate) width: usize,
    /// The first row of that width, if its cells look like names.
    pub(crate) header: Option<Vec<String>>,
}

/// The shape of the table, if most rows have the same number of cells.
pub(crate) fn shape(head: &str) -> Option<Shape> {
    b",;\t|".iter().filter_map(|&it| shape_by(it, head)).max_by_key(|shape| shape.width)
}

fn shape_by(delimiter: u8, head: &str) -> Option<Shape> {
    let dialect = Dialect { delimiter, is_padded: true };
    // Each row's width, and its text.
    let mut rows = Vec::new();
    let mut rest = head.trim_start();
    while rows.len() < SAMPLED_ROWS
        && !rest.is_empty()
        && let Ok(Some(row)) = row::read(rest, true, dialect, |_, _| {})
    {
        rows.push((row.cells, rest[..row.bytes].trim_end()));
        rest = rest[row.bytes..].trim_start_matches(['\n', '\r']);
    }
    let rows_of = |width: usize| rows.iter().filter(move |(cells, _)| *cells == width);
    let width = rows.iter().map(|(cells, _)| *cells).max_by_key(|&it| (rows_of(it).count(), it))?;
    if width < 2 || 2 * rows_of(width).count() <= rows.len() {
        return None;
    }
    let mut full_rows = rows_of(width).map(|(_, row)| *row);
    let first = full_rows.next()?;
    // Two lines that differ only in their numbers are both records.
    let words = |row: &str| row.replace(|it: char| it.is_ascii_digit(), "");
    let mut are_names = full_rows.next().is_none_or(|second| words(second) != words(first));
    let mut names = Vec::new();
    row::read(first, true, dialect, |column, cell| {
        let name = cell.raw().trim();
        are_names &= is_name(name, width);
        if are_names && !name.is_empty() && column < KEPT_NAMES {
            names.push(name.to_owned());
        }
    })
    .ok()?;
    Some(Shape { width, header: (are_names && !names.is_empty()).then_some(names) })
}

fn is_name(cell: &str, width: usize) -> bool {
    let has_clock_or_date = cell
        .as_bytes()
        .windows(3)
        .any(|it| it[0].is_ascii_digit() && b":-/.".contains(&it[1]) && it[2].is_ascii_digit());
    cell.len() <= MAX_NAME_BYTES
        && !cell.contains(['"', '=', '{'])
        && !has_clock_or_date
        && number::scale(cell, 0).is_none()
        && (width > 2 || cell.split_whitespace().count() <= MAX_WORDS_OF_TWO_NAMES)
}
