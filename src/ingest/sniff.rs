//! The format of a file, from its name or else its first lines.

use std::path::Path;

use super::formats::{Format, json, table, weblog};
use super::number;
use super::record_options::RecordOptions;

const SNIFFED_LINES: usize = 100;

/// `head` is the start of the text. Its last line may be cut short.
pub(super) fn format(path: Option<&Path>, head: &str, options: &RecordOptions) -> Format {
    let lines = || head.split(['\n', '\r']).filter(|line| !line.trim().is_empty());
    let first = lines().next().unwrap_or_default();
    let has_title =
        || lines().take(SNIFFED_LINES).any(|it| it.contains('\t') && names_item_column(it));
    let is_weighted = || lines().take(SNIFFED_LINES).any(has_weight);
    let is_table = options.names_fields()
        || options.delimiter.is_some()
        || (first.contains(['\t', ',', ';']) && names_item_column(first));
    match extension(path).as_str() {
        "csv" => Format::Csv,
        "ndjson" | "jsonl" => Format::Ndjson,
        _ if first.is_empty() && !is_table => Format::Lines,
        "tsv" | "tab" if !is_table && is_weighted() && !has_title() => Format::Weighted,
        "tsv" | "tab" => Format::Tsv,
        _ if is_json_line(first, lines().nth(1).is_some()) => Format::Ndjson,
        "json" => Format::Json,
        _ if opens_json(head) => Format::Json,
        _ if lines().take(SNIFFED_LINES).any(weblog::is_log_line) => Format::Weblog,
        _ if is_table && first.contains('\t') => Format::Tsv,
        _ if is_table => Format::Csv,
        _ if is_weighted() && has_title() => Format::Tsv,
        _ if is_weighted() => Format::Weighted,
        _ => Format::Lines,
    }
}

/// The extension under any that marks compression, in lower case.
fn extension(path: Option<&Path>) -> String {
    let name = path.and_then(Path::file_name).unwrap_or_default();
    let name = name.to_string_lossy().to_lowercase();
    let mut extensions = name.split('.').skip(1).collect::<Vec<_>>().into_iter().rev();
    extensions.find(|&it| !["gz", "zst", "zstd"].contains(&it)).unwrap_or_default().to_owned()
}

fn has_weight(line: &str) -> bool {
    line.split('\t').nth(1).is_some_and(|weight| number::scale(weight.trim(), 0).is_some())
}

fn names_item_column(line: &str) -> bool {
    let mut cells = line.split(['\t', ',', ';']);
    !has_weight(line) && cells.any(|cell| table::same_name(&cell.replace('"', ""), "item"))
}

/// An object on one line, unless it is all there is and may be `{"items": [...]}`.
fn is_json_line(line: &str, has_more_lines: bool) -> bool {
    let Some(members) = line.trim_start().strip_prefix('{') else { return false };
    json::is_value(line) && (has_more_lines || !members.trim_start().starts_with("\"items\""))
}

/// Tells `["a"` and `[1,` from a log's `[INFO]` and `[2026-01-05`.
fn opens_json(head: &str) -> bool {
    let mut bytes = head.bytes().filter(|byte| !byte.is_ascii_whitespace());
    match (bytes.next(), bytes.next()) {
        (Some(b'{'), None | Some(b'"')) | (Some(b'['), None | Some(b'"' | b'{')) => true,
        (Some(b'['), Some(b']')) => bytes.next().is_none(),
        (Some(b'['), Some(b'-' | b'0'..=b'9')) => match bytes.find(|byte| !byte.is_ascii_digit()) {
            Some(b']') => bytes.next().is_none(),
            after => after == Some(b','),
        },
        _ => false,
    }
}
