//! Text for a terminal, in which users' items cannot act as control sequences.

use std::fmt::Write;

use crate::sketch::Batch;

/// `text` with each character that moves the cursor or reorders a line written as an escape.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\n' | '\r' | '\t' => shown.extend(character.escape_default()),
            _ if is_unprintable(character) => {
                let _ = write!(shown, "\\u{:04x}", u32::from(character));
            }
            _ => shown.push(character),
        }
    }
    shown
}

fn is_unprintable(character: char) -> bool {
    let separates_or_reorders = matches!(
        character,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    character.is_control() || separates_or_reorders
}

/// An item for a table, in quotes if it would otherwise be hard to see where it ends.
pub(crate) fn item(text: &str) -> String {
    if text.is_empty() || text.starts_with(' ') || text.ends_with(' ') {
        format!("\"{}\"", printable(text))
    } else {
        printable(text)
    }
}

/// Compact JSON as a line. The escapes of [`printable`] are JSON's, so its meaning is kept.
pub(crate) fn json_line(json: &[u8]) -> String {
    printable(String::from_utf8_lossy(json).trim_ascii()) + "\n"
}

/// Redraws the screen in place. Long lines are cut at the edge, not wrapped.
pub(crate) fn frame(title: &str, text: &str) -> String {
    const HOME_AND_NO_WRAP: &str = "\x1b[H\x1b[?7l";
    const CLEAR_LINE: &str = "\x1b[2K";
    const CLEAR_BELOW_AND_WRAP: &str = "\x1b[J\x1b[?7h";
    let lines = [title, ""].into_iter().chain(text.lines());
    let lines: String = lines.flat_map(|line| [CLEAR_LINE, line, "\n"]).collect();
    format!("{HOME_AND_NO_WRAP}{lines}{CLEAR_BELOW_AND_WRAP}")
}

#[derive(Clone, Copy)]
pub(crate) enum Align {
    Left,
    Right,
}

/// Rows under their headings. Only the last column may hold wide characters.
pub(crate) fn table(columns: &[(&str, Align)], rows: impl Iterator<Item = Vec<String>>) -> String {
    let headings = columns.iter().map(|(heading, _)| (*heading).to_owned()).collect();
    let rows: Vec<Vec<String>> = [headings].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<usize> = (0..columns.len()).filter_map(width).collect();
    let mut text = String::new();
    for row in &rows {
        for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
            let is_last = column + 1 == columns.len();
            let _ = match columns[column].1 {
                Align::Left if is_last => write!(text, "{cell}"),
                Align::Left => write!(text, "{cell:<width$}"),
                Align::Right => write!(text, "{cell:>width$}"),
            };
            text += if is_last { "\n" } else { "  " };
        }
    }
    text
}

/// A table of events. Each is given as its label for the column `heading`, its batch, and its index
/// in that batch.
pub(crate) fn events<'a>(
    heading: &str,
    events: impl Iterator<Item = (String, &'a Batch, usize)>,
) -> String {
    let columns = [
        (heading, Align::Left),
        ("TIME", Align::Left),
        ("WEIGHT", Align::Right),
        ("ITEM", Align::Left),
    ];
    let rows = events.map(|(label, batch, at)| {
        let time =
            batch.times_ms().get(at).and_then(|&ms| jiff::Timestamp::from_millisecond(ms).ok());
        let time = time.map_or("on arrival".into(), |time| time.to_string());
        vec![
            label,
            time,
            batch.weight(at).to_string(),
            item(&String::from_utf8_lossy(batch.item(at))),
        ]
    });
    table(&columns, rows)
}
