//! The common and combined log formats of Apache and nginx:
//! `ip ident user [time] "request" status bytes "referrer" "agent"`.
//! Values stay as the log wrote them, escapes included.

use super::lines::for_each_line;
use crate::ingest::columns::Columns;
use crate::ingest::error::{Error, quote};
use crate::ingest::record::{Fields, ROLES, Value, Values};
use crate::ingest::record_options::RecordOptions;

const FIELDS: [&str; 12] = [
    "ip", "user", "time", "request", "method", "target", "path", "protocol", "status", "bytes",
    "referrer", "agent",
];

pub(crate) fn read(
    text: &str,
    options: &RecordOptions,
    columns: &mut Columns,
) -> Result<(), Error> {
    let fields = Fields::with_default_item(options, "target").with_default_time("time");
    let mut sources = [None; ROLES];
    for (role, field) in fields.iter() {
        sources[role] = FIELDS.iter().position(|&name| name == field.name);
        if sources[role].is_none() {
            let (name, known) = (quote(field.name), FIELDS.join(", "));
            return Err(Error::invalid(format!("a web log has no field {name}; use {known}")));
        }
    }
    for_each_line(text, |start, end| {
        let line = text[start..end].trim_ascii();
        if line.is_empty() {
            columns.pass(1);
            return Ok(());
        }
        let parts = match split(line) {
            Some(parts) => parts,
            None if options.skip_missing => Default::default(),
            None => {
                return Err(Error::invalid(format!(
                    "{} is not in the common or combined log format; \
                     set on_missing to skip to pass over such lines",
                    quote(line)
                )));
            }
        };
        let values: Values<'_> = sources.map(|source| {
            source.and_then(|at| parts[at]).map_or(Value::Missing, |text| Value::Text(text.into()))
        });
        fields.push(&values, columns)
    })
}

pub(crate) fn is_log_line(line: &str) -> bool {
    split(line).is_some()
}

/// The values of [`FIELDS`]. A field that is cut short is absent, and the others stand.
fn split(line: &str) -> Option<[Option<&str>; FIELDS.len()]> {
    let (ip, rest) = line.split_once(' ')?;
    let (_ident, rest) = rest.split_once(' ')?;
    let (user, rest) = rest.split_once(" [")?;
    let (time, rest) = rest.split_once(']')?;
    let (request, rest) = quoted(rest)?;
    let (status, rest) = word(rest)?;
    let (bytes, rest) = word(rest)?;
    // Apache writes a dash for a response without a body.
    let bytes = if bytes == "-" { "0" } else { bytes };
    let is_number = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    if status.len() != 3 || !is_number(status) || !is_number(bytes) {
        return None;
    }
    let referrer = quoted(rest);
    let agent = referrer.and_then(|(_, rest)| quoted(rest));
    let (method, target) = request.split_once(' ').unzip();
    let versioned = target.and_then(|target| target.rsplit_once(' '));
    let (bare_target, protocol) = versioned.filter(|(_, last)| last.starts_with("HTTP/")).unzip();
    let target = bare_target.or(target);
    Some([
        Some(ip),
        Some(user),
        Some(time),
        Some(request),
        method,
        target,
        target.and_then(|target| target.split('?').next()),
        protocol,
        Some(status),
        Some(bytes),
        referrer.map(|(value, _)| value),
        agent.map(|(value, _)| value),
    ])
}

/// The word after a space, and what follows it.
fn word(text: &str) -> Option<(&str, &str)> {
    let text = text.strip_prefix(' ')?;
    Some(text.split_at(text.find(' ').unwrap_or(text.len()))).filter(|(word, _)| !word.is_empty())
}

/// The text between quotes after a space, and what follows it.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let text = text.strip_prefix(" \"")?;
    let mut at = 0;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.as_bytes().get(at..)?)?;
        if text.as_bytes()[at] == b'"' {
            return Some((&text[..at], &text[at + 1..]));
        }
        at += 2;
    }
}
