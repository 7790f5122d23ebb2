//! What the first lines of an input show about its format.

use crate::ingest::diagnostics::{Diagnostic, diagnostic, quote};
use crate::ingest::formats::{Format, declared, json, logfmt, syslog, table, weblog};
use crate::ingest::mapping::{DefaultFields, Plan};
use crate::ingest::options::RecordOptions;
use crate::ingest::values::{LINE, number};

pub(super) const SNIFFED_LINES: usize = 100;

/// The first lines that are not blank. The last may be cut short.
pub(crate) fn lines(head: &str) -> impl Iterator<Item = &str> + Clone {
    let mut rest = Some(head);
    let all = std::iter::from_fn(move || {
        let text = rest?;
        let end = memchr::memchr2(b'\n', b'\r', text.as_bytes());
        rest = end.map(|end| &text[end + 1..]);
        Some(&text[..end.unwrap_or(text.len())])
    });
    all.filter(|line| !line.trim_start().is_empty()).take(SNIFFED_LINES)
}

/// Whether at least half of the lines pass the test.
pub(crate) fn mostly(head: &str, test: impl Fn(&str) -> bool) -> bool {
    let half = lines(head).count().div_ceil(2);
    lines(head).filter(|line| test(line)).take(half).count() == half
}

/// The format of records that these lines are in, if they show it beyond doubt. One bad line,
/// even the first, does not hide it.
pub(crate) fn likely(head: &str) -> Option<Format> {
    let first = lines(head).next()?;
    let mut directives = lines(head).take_while(|line| line.starts_with('#'));
    Some(if is_json_line(first, true) {
        Format::Ndjson
    } else if opens_json(head)
        && (first.trim_start().starts_with('[') || !lines(head).any(|it| is_json_line(it, true)))
    {
        Format::Json
    } else if directives.clone().any(declared::is_zeek_header) {
        Format::Zeek
    } else if directives.any(declared::is_w3c_header) {
        Format::W3c
    } else if mostly(head, is_json_record) {
        Format::Ndjson
    } else if mostly(head, weblog::is_line) {
        Format::Weblog
    } else if logfmt::are_lines(lines(head)) {
        Format::Logfmt
    } else if mostly(head, syslog::is_line) {
        Format::Syslog
    } else {
        lines(head).any(weblog::is_line).then_some(Format::Weblog)?
    })
}

/// Like [`likely`], but a log may fit several formats, as logfmt inside syslog does. Then the one
/// that has the named fields wins.
pub(super) fn likely_with_fields(head: &str, options: &RecordOptions) -> Option<Format> {
    if lines(head).next().is_some_and(|first| is_json_line(first, true)) {
        return Some(Format::Ndjson);
    }
    let likely = likely(head);
    if matches!(likely, Some(Format::Json | Format::Zeek | Format::W3c)) {
        return likely;
    }
    let plan = Plan::new(options, DefaultFields::ENTRY);
    let named = || plan.fields.iter().filter(|field| field.is_named).map(|field| field.name);
    let has_fields = |format: &Format| match format {
        Format::Weblog => named().all(weblog::has_field) && lines(head).any(weblog::is_line),
        Format::Syslog => named().all(syslog::has_field) && mostly(head, syslog::is_line),
        Format::Ndjson => {
            lines(head).any(|it| is_json_record(it) && has_keys(*format, it, named()))
        }
        _ => lines(head).any(|line| {
            (likely == Some(Format::Logfmt) || !logfmt::is_lone_pair(line))
                && has_keys(*format, line, named())
        }),
    };
    if named().next().is_none() {
        return likely;
    }
    if named().all(|name| name == LINE) {
        // A record's own field of that name comes first.
        let own = likely.filter(|it| matches!(it, Format::Ndjson | Format::Logfmt));
        return own.filter(has_fields).or(Some(Format::Text));
    }
    let others = [Format::Ndjson, Format::Weblog, Format::Logfmt, Format::Syslog];
    likely.into_iter().chain(others).find(has_fields).or(likely)
}

fn has_keys<'a>(format: Format, line: &str, keys: impl Iterator<Item = &'a str>) -> bool {
    let mut lacking: Vec<_> = keys.collect();
    if let Some(Ok(mut reader)) = format.open_lines().map(|it| it(&[], &RecordOptions::default())) {
        reader.names(line, &mut |name| lacking.retain(|key| *key != name));
    }
    lacking.is_empty()
}

/// Says that the lines fit no format of records, and what to do instead.
pub(crate) fn nothing_fits(head: &str) -> Diagnostic {
    let first = lines(head).next().unwrap_or_default();
    let remark = if table::shape(head).is_some_and(|shape| shape.width > 2) {
        diagnostic!(". If they are a table with no header, give its names as `columns`")
    } else if lines(head).skip(1).any(|line| line.starts_with([' ', '\t'])) {
        ". Some are indented, but a record of several lines cannot be read".into()
    } else if mostly(head, logfmt::is_lone_pair) {
        ". Each seems to hold one field, but a record of several lines cannot be read".into()
    } else {
        "".into()
    };
    diagnostic!(
        "lines such as {} are in no format that topkd knows; describe them with `pattern`, a \
         regular expression with a group (?<name>...) for each field, or count them whole with \
         `item` '{line|mask}'{}",
        quote(first),
        remark
    )
}

/// Whether the text is a table whose header has the named fields.
pub(super) fn names_column(head: &str, options: &RecordOptions) -> bool {
    let fields = Plan::new(options, DefaultFields::ENTRY).fields;
    table::find_header(head, true, b",;\t|", options, &fields).is_ok_and(|header| header.is_some())
}

pub(crate) fn has_header(head: &str) -> bool {
    table::shape(head).is_some_and(|shape| shape.header.is_some())
}

pub(super) fn has_weight(line: &str) -> bool {
    line.split('\t').nth(1).is_some_and(|weight| number::scale(weight.trim(), 0).is_some())
}

pub(super) fn names_item_column(line: &str) -> bool {
    let mut cells = line.split(['\t', ',', ';']);
    !has_weight(line) && cells.any(|cell| table::same_name(&cell.replace('"', ""), "item"))
}

/// Whether the line is a JSON object. A lone line that starts `{"items"` is a document instead.
pub(super) fn is_json_line(line: &str, has_more_lines: bool) -> bool {
    let Some(members) = line.trim_start().strip_prefix('{') else { return false };
    json::is_value(line) && (has_more_lines || !members.trim_start().starts_with("\"items\""))
}

fn is_json_record(line: &str) -> bool {
    is_json_line(json::without_prefix(line), true)
}

/// Whether the text starts like JSON, as `["a"` and `[1,` do, and not like a log's `[INFO]` or
/// `[2026-01-05`.
pub(super) fn opens_json(head: &str) -> bool {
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

/// The number of times of day in a line, such as `10:00:00`.
pub(crate) fn clocks(line: &str) -> usize {
    let is_clock = |bytes: &&[u8]| {
        matches!(bytes, [b'0'..=b'9', b':', b'0'..=b'5', b'0'..=b'9', b':', b'0'..=b'6', _, after]
            if *after != b':')
    };
    // The space lets a time at the very end count too.
    [line, " "].concat().as_bytes().windows(8).filter(is_clock).count()
}
