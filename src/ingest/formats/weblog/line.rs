//! Splits a line of a web log into its fields.

use super::client::{Client, ClientColumn};
use crate::ingest::diagnostics::{Error, Reason, quote};
use crate::ingest::formats::line_records::{FixedField, LineFormat, fixed_getters};
use crate::ingest::options::RecordOptions;
use crate::ingest::rules::{address, path};
use crate::ingest::values::{Field, LINE, TimeStyle, Value, time};

type Getter = for<'t> fn(&Line<'t>, &mut ClientColumn) -> Option<&'t str>;

const FIELDS: [FixedField<Getter>; 15] = [
    ("ip", |line, column| Client::find(line.head, column)?.ip),
    ("user", |line, column| Some(Client::find(line.head, column)?.user)),
    ("time", |line, _| Some(line.time)),
    ("request", |line, _| Some(line.request)),
    ("method", |line, _| Some(line.request_parts()?.0)),
    ("target", |line, _| Some(line.request_parts()?.1)),
    ("path", |line, _| Some(path(line.request_parts()?.1))),
    ("protocol", |line, _| line.request_parts()?.2),
    ("status", |line, _| Some(line.status)),
    ("bytes", |line, _| Some(line.bytes)),
    ("referrer", |line, _| Some(quoted(line.tail)?.0)),
    ("agent", |line, _| Some(quoted(quoted(line.tail)?.1)?.0)),
    ("vhost", |line, column| Client::find(line.head, column)?.vhost),
    ("forwarded_for", |line, column| line.forwarded_for(column)),
    (LINE, |line, _| Some(line.whole)),
];

struct Weblog {
    getters: Vec<Option<Getter>>,
    client_column: ClientColumn,
}

pub(crate) fn has_field(name: &str) -> bool {
    FIELDS.iter().any(|(known, _)| *known == name)
}

pub(crate) fn open(
    fields: &[Field<'_>],
    options: &RecordOptions,
) -> Result<Box<dyn LineFormat>, Error> {
    let getters = fixed_getters("a web log", &FIELDS, fields, options)?;
    Ok(Box::new(Weblog { getters, client_column: ClientColumn::Unknown }))
}

fn is_in_request(name: &str) -> bool {
    matches!(name, "method" | "target" | "path")
}

pub(crate) fn is_line(line: &str) -> bool {
    Line::split(line).is_some_and(|it| {
        time::parse(it.time, &TimeStyle::default()).is_ok()
            || Client::find(it.head, &mut ClientColumn::Unknown)
                .and_then(|it| address(it.ip?))
                .is_some()
    })
}

impl LineFormat for Weblog {
    fn read<'t>(
        &mut self,
        text: &'t str,
        fields: &[Field<'_>],
        values: &mut [Value<'t>],
    ) -> Result<bool, Error> {
        let line = Line::split(text.trim_ascii()).ok_or_else(|| {
            let detail = format!("{} is not in the common or combined log format", quote(text));
            Error::of_record(Reason::Malformed, detail)
        })?;
        for ((value, get), field) in values.iter_mut().zip(&self.getters).zip(fields) {
            *value = get.and_then(|get| get(&line, &mut self.client_column)).into();
            if matches!(value, Value::Missing) && is_in_request(field.name) {
                let detail = format!("the line has {} in place of a request", quote(line.request));
                *value = Value::Invalid(Error::of_record(Reason::Missing, detail).into());
            }
        }
        Ok(true)
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        let Some(line) = Line::split(line.trim_ascii()) else { return };
        for (name, get) in FIELDS {
            if name != LINE && get(&line, &mut self.client_column).is_some() {
                visit(name);
            }
        }
    }

    fn preview(&mut self, text: &str) {
        self.client_column.preview(text);
    }
}

/// A line in its main parts. Each is taken apart further only if a field needs it.
struct Line<'t> {
    whole: &'t str,
    /// All that comes before the time.
    head: &'t str,
    time: &'t str,
    request: &'t str,
    status: &'t str,
    bytes: &'t str,
    /// All that follows `bytes`, which may be cut short.
    tail: &'t str,
}

impl<'t> Line<'t> {
    fn split(line: &'t str) -> Option<Self> {
        let mut closings = memchr::memchr_iter(b']', line.as_bytes());
        let end = closings.find(|&at| {
            line[at + 1..].starts_with(' ') && line[at + 1..].trim_ascii_start().starts_with('"')
        })?;
        let (head, time) = line[..end].rsplit_once('[')?;
        let (request, rest) = quoted(&line[end + 1..])?;
        let (status, rest) = word(rest)?;
        let (bytes, tail) = word(rest)?;
        // Apache writes a dash for a response without a body.
        let bytes = if bytes == "-" { "0" } else { bytes };
        let is_number = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let is_valid = status.len() == 3 && is_number(status) && is_number(bytes);
        let head = head.strip_suffix(' ')?;
        (is_valid && head.contains(' ')).then_some(Self {
            whole: line,
            head,
            time,
            request,
            status,
            bytes,
            tail,
        })
    }

    /// The method, the target and the protocol, if the client sent a request at all.
    fn request_parts(&self) -> Option<(&'t str, &'t str, Option<&'t str>)> {
        let (method, rest) = self.request.split_once(' ')?;
        let versioned = rest.rsplit_once(' ').filter(|(_, last)| last.starts_with("HTTP/"));
        let (target, protocol) = versioned.map_or((rest, None), |(it, last)| (it, Some(last)));
        let is_method = !method.is_empty()
            && method.bytes().all(|it| it.is_ascii_alphabetic() || b"-_".contains(&it));
        (is_method && (protocol.is_some() || target.starts_with('/')))
            .then_some((method, target, protocol))
    }

    fn forwarded_for(&self, column: &mut ClientColumn) -> Option<&'t str> {
        let mut later =
            std::iter::successors(quoted(self.tail), |(_, rest)| quoted(&rest[rest.find('"')?..]))
                .skip(2)
                .map(|(value, _)| value);
        let is_list = |value: &&str| value.split(',').any(|it| address(it).is_some());
        let listed_first = || Client::find(self.head, column)?.forwarded_for;
        later.clone().find(is_list).or_else(listed_first).or(later.next().filter(|it| *it == "-"))
    }
}

/// The word after some spaces, and what follows it.
fn word(text: &str) -> Option<(&str, &str)> {
    let text = text.strip_prefix(' ')?.trim_ascii_start();
    Some(text.split_at(text.find(' ').unwrap_or(text.len()))).filter(|(word, _)| !word.is_empty())
}

/// The text between quotes after any spaces, and what follows it.
pub(crate) fn quoted(text: &str) -> Option<(&str, &str)> {
    let text = text.trim_ascii_start().strip_prefix('"')?;
    let mut at = 0;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.as_bytes().get(at..)?)?;
        if text.as_bytes()[at] == b'"' {
            return Some((&text[..at], &text[at + 1..]));
        }
        at += 2;
    }
}
