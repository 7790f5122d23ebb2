//! Chooses the format of a body or a file, from the options, the file's name and the first lines.

use std::borrow::Cow;
use std::path::Path;

use encoding_rs::UTF_8;

use super::evidence::{
    SNIFFED_LINES, has_header, has_weight, is_json_line, likely_with_fields, lines, mostly,
    names_column, names_item_column, nothing_fits, opens_json,
};
use crate::ingest::diagnostics::{Error, ErrorKind, diagnostic};
use crate::ingest::formats::{Format, InputFormat, json, weblog};
use crate::ingest::mapping::Plan;
use crate::ingest::options::RecordOptions;
use crate::ingest::parameters::{ContentType, Options};

/// The format of a body is guessed from this many of its first bytes.
pub(crate) const HEAD_BYTES: usize = 16 << 10;

/// The start of an input as text. The conversion is lossy, so it serves only for guessing.
pub(crate) fn head_text<'a>(head: &'a [u8], options: &Options) -> Cow<'a, str> {
    let (text, ..) = options.charset.unwrap_or(UTF_8).decode(head);
    // Without its NULs, unmarked UTF-16 is legible enough.
    if text.contains('\0') { text.replace('\0', "").into() } else { text }
}

pub(crate) fn head_of(text: &str) -> &str {
    &text[..text.floor_char_boundary(HEAD_BYTES)]
}

fn body_head<'a>(body: &'a [u8], options: &Options) -> Cow<'a, str> {
    head_text(&body[..body.len().min(HEAD_BYTES)], options)
}

/// The format of a request body.
pub(crate) fn body(body: &[u8], options: &Options) -> Result<InputFormat, Error> {
    let records = &options.records;
    let head = || body_head(body, options);
    let guess = || {
        let names_fields = records.names_fields();
        match options.content_type {
            ContentType::Of(Format::Lines) if names_fields || body.starts_with(b"#") => {}
            ContentType::Of(format) => return Ok(format),
            // With -d, curl strips the ends of lines, so its lines are never taken for items.
            ContentType::Absent | ContentType::Form
                if !names_fields && is_blank_or_opens_json(body) =>
            {
                return Ok(Format::Json);
            }
            ContentType::Form if !names_fields => return Ok(Format::Json),
            ContentType::Absent | ContentType::Form => {}
        }
        let head = head();
        let is_plain_text = options.content_type == ContentType::Of(Format::Lines);
        Ok(match likely_with_fields(&head, records) {
            _ if records.columns.is_some() => Format::Csv,
            Some(Format::Ndjson) if lines(&head).nth(1).is_none() && opens_json(&head) => {
                Format::Json
            }
            Some(Format::Text) if names_column(&head, records) => Format::Csv,
            Some(format) if names_fields => format,
            Some(format @ (Format::W3c | Format::Zeek)) => format,
            // A shipper's body may start with many lines that are no records, as in a stack trace.
            _ if names_fields && records.skip_invalid && !names_column(&head, records) => {
                Format::Ndjson
            }
            _ if is_plain_text && (!names_fields || head.trim().is_empty()) => Format::Lines,
            _ if head.trim().is_empty() || opens_json(&head) => Format::Json,
            _ if !names_fields && !head.contains('\n') => Format::Json,
            _ => return by_content(None, &head, records),
        })
    };
    resolve(options, guess, head)
}

/// The format of a file that starts with `head`.
pub(crate) fn file(
    path: Option<&Path>,
    head: &str,
    options: &Options,
) -> Result<InputFormat, Error> {
    resolve(options, || by_content(path, head, &options.records), || head.into())
}

/// The format that the options choose, or else the `guess`, checked against the other options.
fn resolve<'a>(
    options: &Options,
    guess: impl FnOnce() -> Result<Format, Error>,
    head: impl FnOnce() -> Cow<'a, str>,
) -> Result<InputFormat, Error> {
    let records = &options.records;
    let chosen = match (options.format, &records.pattern) {
        (None | Some(Format::Lines | Format::Pattern), Some(_)) => Some(Format::Pattern),
        (Some(_), Some(_)) => {
            return Err(Error::invalid(diagnostic!("give `format` or `pattern`, not both")));
        }
        (format, None) => format,
    };
    let Some(name) = &records.unwrap else {
        let format = with_line_field(chosen.map_or_else(guess, Ok)?, records);
        return format.check(records).map(|()| InputFormat { format, inner: None });
    };
    let head = head();
    let inner = chosen.map(|it| with_line_field(it, records)).unwrap_or_else(|| {
        let records_in_head = json::first_records(&head).take(SNIFFED_LINES);
        let lines: Vec<_> = records_in_head.filter_map(|it| json::unwrapped(it, name)).collect();
        let fields = Plan::new(records, Format::Weblog.defaults()).fields;
        let fallback = if fields.iter().all(|it| !it.is_required || weblog::has_field(it.name)) {
            Format::Weblog
        } else {
            Format::Logfmt
        };
        likely_with_fields(&lines.join("\n"), records).unwrap_or(fallback)
    });
    if inner.open_lines().is_none() {
        return Err(Error::invalid(diagnostic!(
            "`unwrap` cannot take out {}; set `pattern`",
            inner.name()
        )));
    }
    let format = if lines(&head).next().is_some_and(|it| is_json_line(it, true)) {
        Format::Ndjson
    } else {
        Format::Json
    };
    inner.check(records).map(|()| InputFormat { format, inner: Some(inner) })
}

fn with_line_field(format: Format, options: &RecordOptions) -> Format {
    if format == Format::Lines && options.names_fields() { Format::Text } else { format }
}

fn is_blank_or_opens_json(text: &[u8]) -> bool {
    matches!(text.trim_ascii_start().first(), None | Some(b'[' | b'{'))
}

/// Guesses from the file's extension, if there is one, and from the first lines.
fn by_content(path: Option<&Path>, head: &str, options: &RecordOptions) -> Result<Format, Error> {
    let first = lines(head).next().unwrap_or_default();
    let has_title = || lines(head).any(|it| it.contains('\t') && names_item_column(it));
    let is_weighted = || has_weight(first) || mostly(head, has_weight);
    let names_fields = options.names_fields();
    let has_item_column = first.contains(['\t', ',', ';']) && names_item_column(first);
    let may_be_table = names_fields || options.delimiter.is_some() || has_item_column;
    let has_columns = || may_be_table && names_column(head, options);
    let table = if first.contains('\t') { Format::Tsv } else { Format::Csv };
    let likely = likely_with_fields(head, options);
    Ok(match (extension(path).as_str(), likely) {
        (_, Some(declared @ (Format::Zeek | Format::W3c))) => declared,
        ("csv", _) => Format::Csv,
        ("ndjson" | "jsonl", _) => Format::Ndjson,
        _ if first.is_empty() && !may_be_table => Format::Lines,
        ("tsv" | "tab", _) if !may_be_table && is_weighted() && !has_title() => Format::Weighted,
        ("tsv" | "tab", _) => Format::Tsv,
        _ if options.columns.is_some() => Format::Csv,
        _ if is_json_line(first, lines(head).nth(1).is_some()) => Format::Ndjson,
        (_, Some(Format::Ndjson))
            if !is_json_line(first, true) && (names_fields || opens_json(head)) =>
        {
            Format::Ndjson
        }
        ("json", _) => Format::Json,
        _ if opens_json(head) => Format::Json,
        _ if first.is_empty() || options.delimiter.is_some() || has_columns() => table,
        (_, Some(log)) if names_fields => log,
        _ if !names_fields && lines(head).any(weblog::is_line) => Format::Weblog,
        _ if has_item_column || (names_fields && has_header(head)) => table,
        _ if names_fields => return Err(Error::new(ErrorKind::UnknownFormat, nothing_fits(head))),
        _ if has_title() && lines(head).any(has_weight) => Format::Tsv,
        _ if is_weighted() => Format::Weighted,
        _ => Format::Lines,
    })
}

/// The extension in lower case, ignoring any that names a compression.
fn extension(path: Option<&Path>) -> String {
    let name = path.and_then(Path::file_name).unwrap_or_default();
    let name = name.to_string_lossy().to_lowercase();
    let mut extensions = name.split('.').skip(1).collect::<Vec<_>>().into_iter().rev();
    extensions.find(|&it| !["gz", "zst", "zstd"].contains(&it)).unwrap_or_default().to_owned()
}
