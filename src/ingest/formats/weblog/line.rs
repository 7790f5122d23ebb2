//! Splits a line of a web log into its fields.

use super::client::{Client, ClientColumn};
use crate::ingest::diagnostics::{Error, Guess, Reason, diagnostic, quote};
use crate::ingest::formats::line_records::{FixedField, LineFormat, fixed_getters};
use crate::ingest::options::RecordOptions;
use crate::ingest::rules::{address, host, path};
use crate::ingest::scan;
use crate::ingest::values::{Field, LINE, TimeStyle, Value, time};

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Ip,
    User,
    Time,
    Request,
    Method,
    Target,
    Path,
    Protocol,
    Status,
    Bytes,
    Referrer,
    Agent,
    Vhost,
    ForwardedFor,
    Whole,
}

const FIELDS: [FixedField<Column>; 15] = [
    ("ip", Column::Ip),
    ("user", Column::User),
    ("time", Column::Time),
    ("request", Column::Request),
    ("method", Column::Method),
    ("target", Column::Target),
    ("path", Column::Path),
    ("protocol", Column::Protocol),
    ("status", Column::Status),
    ("bytes", Column::Bytes),
    ("referrer", Column::Referrer),
    ("agent", Column::Agent),
    ("vhost", Column::Vhost),
    ("forwarded_for", Column::ForwardedFor),
    (LINE, Column::Whole),
];

#[derive(Clone)]
struct Weblog {
    columns: Vec<Option<Column>>,
    client_column: ClientColumn,
}

pub(crate) fn has_field(name: &str) -> bool {
    FIELDS.iter().any(|(known, _)| *known == name)
}

pub(crate) fn open(
    fields: &[Field<'_>],
    options: &RecordOptions,
) -> Result<Box<dyn LineFormat>, Error> {
    let columns = fixed_getters("a web log", &FIELDS, fields, options)?;
    Ok(Box::new(Weblog { columns, client_column: ClientColumn::Unknown }))
}

pub(crate) fn is_line(line: &str) -> bool {
    Line::split(line).is_some_and(|line| {
        let client = Client::find(line.head, ClientColumn::Unknown);
        client.and_then(|it| address(it.ip?)).is_some()
            || time::parse(line.time, &TimeStyle::default()).is_ok()
    })
}

impl LineFormat for Weblog {
    fn read<'t>(
        &mut self,
        text: &'t str,
        _: &[Field<'_>],
        values: &mut [Value<'t>],
    ) -> Result<bool, Error> {
        let line = Line::split(text.trim_ascii()).ok_or_else(|| {
            let detail = format!("{} is not in the common or combined log format", quote(text));
            Error::of_record(Reason::Malformed, detail)
        })?;
        for (value, column) in values.iter_mut().zip(&self.columns) {
            if let Some(column) = *column {
                line.read(column, self.client_column, value);
            }
        }
        Ok(true)
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        let Some(line) = Line::split(line.trim_ascii()) else { return };
        for (name, column) in FIELDS {
            let mut value = Value::Missing;
            line.read(column, self.client_column, &mut value);
            if column != Column::Whole && value.text().is_some() {
                visit(name);
            }
        }
    }

    fn preview(&mut self, text: &str) {
        if self.client_column == ClientColumn::Unknown {
            let heads = text.lines().filter_map(|line| Some(Line::split(line)?.head));
            self.client_column = ClientColumn::shown_by(heads);
        }
    }

    fn fork(&self) -> Option<Box<dyn LineFormat>> {
        Some(Box::new(self.clone()))
    }
}

/// The method, the target and the protocol.
type RequestParts<'t> = (&'t str, &'t str, Option<&'t str>);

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
    #[inline(always)]
    fn split(line: &'t str) -> Option<Self> {
        let mut end = 0;
        let (request, rest) = loop {
            end += scan::find(&line.as_bytes()[end..], *b"]")? + 1;
            let rest = &line[end..];
            if rest.starts_with(' ') && rest.trim_ascii_start().starts_with('"') {
                break quoted(rest)?;
            }
        };
        let start = memchr::memrchr(b'[', &line.as_bytes()[..end])?;
        let (head, time) = (line[..start].strip_suffix(' ')?, &line[start + 1..end - 1]);
        let (status, rest) = number(rest).filter(|(status, _)| status.len() == 3)?;
        // Apache writes a dash for a response without a body.
        let dash = || word(rest).filter(|(it, _)| *it == "-").map(|(_, tail)| ("0", tail));
        let (bytes, tail) = number(rest).or_else(dash)?;
        let has_columns = head.ends_with(" -") || head.contains(' ');
        has_columns.then_some(Self { whole: line, head, time, request, status, bytes, tail })
    }

    /// Returns `None` if the client sent something other than a request.
    #[inline(always)]
    fn request_parts(&self) -> Option<RequestParts<'t>> {
        let is_in_method = |byte: &u8| byte.is_ascii_alphabetic() || matches!(byte, b'-' | b'_');
        let (method, rest) =
            self.request.split_at(self.request.bytes().take_while(is_in_method).count());
        let rest = rest.strip_prefix(' ').filter(|_| !method.is_empty())?;
        let space = match rest.as_bytes() {
            [target @ .., b' ', b'H', b'T', b'T', b'P', b'/', b'0'..=b'9', b'.', b'0'..=b'9'] => {
                Some(target.len())
            }
            other => memchr::memrchr(b' ', other),
        };
        match space.map(|at| (&rest[..at], &rest[at + 1..])) {
            Some((target, last)) if last.starts_with("HTTP/") => Some((method, target, Some(last))),
            _ => rest.starts_with('/').then_some((method, rest, None)),
        }
    }

    /// Fills in `value` if the line has the column. Returning a value would take longer to copy
    /// than most columns take to find.
    #[inline(always)]
    fn read(&self, column: Column, client_column: ClientColumn, value: &mut Value<'t>) {
        let client = || Client::find(self.head, client_column);
        let mut is_guessed = false;
        let text = match column {
            Column::Ip => client().and_then(|client| {
                is_guessed = client.is_guessed;
                client.ip
            }),
            Column::User => client().map(|client| client.user),
            Column::Vhost => client().and_then(|client| client.vhost),
            Column::Time => Some(self.time),
            Column::Request => Some(self.request),
            Column::Method => self.request_parts().map(|(method, ..)| method),
            Column::Target => self.request_parts().map(|(_, target, _)| target),
            Column::Path => self.request_parts().map(|(_, target, _)| path(target)),
            Column::Protocol => self.request_parts().and_then(|(.., protocol)| protocol),
            Column::Status => Some(self.status),
            Column::Bytes => {
                // Another whole number before the referrer may be the size of the response.
                is_guessed = number(self.tail).is_some_and(|(_, rest)| quoted(rest).is_some());
                Some(self.bytes)
            }
            Column::Referrer | Column::Agent => {
                let (referrer, agent, are_shifted) = self.headers();
                is_guessed = are_shifted;
                if column == Column::Agent { agent } else { referrer }
            }
            Column::ForwardedFor => self.forwarded_for(client_column),
            Column::Whole => Some(self.whole),
        };
        match text {
            Some(text) if is_guessed => *value = Value::Guessed(text, Guess::Column),
            Some(text) => *value = Value::Text(text.into()),
            None => *value = self.explain_absence(column, is_guessed),
        }
    }

    #[cold]
    fn explain_absence(&self, column: Column, is_guessed: bool) -> Value<'t> {
        let error = match column {
            Column::Method | Column::Target | Column::Path => Error::of_record(
                Reason::Missing,
                format!("the line has {} in place of a request", quote(self.request)),
            ),
            Column::Ip if is_guessed => Error::of_record(
                Reason::Malformed,
                diagnostic!(
                    "the earlier lines start with two addresses, of which the second was taken \
                     for \"ip\", but this line has one; describe the lines with `pattern`"
                ),
            ),
            _ => return Value::Missing,
        };
        Value::Invalid(error.into())
    }

    /// The referrer and the agent, and whether another column seems to have shifted them: the
    /// second quoted value is more like a referrer than the first, and the third is like an agent.
    #[inline(always)]
    fn headers(&self) -> (Option<&'t str>, Option<&'t str>, bool) {
        let Some((first, rest)) = quoted(self.tail) else { return (None, None, false) };
        let Some((second, rest)) = quoted(rest) else { return (Some(first), None, false) };
        let is_referrer = |text: &str| text == "-" || text.contains("://");
        let is_shifted = |(third, _): (&str, _)| {
            third.contains('/') && !is_referrer(first) && is_referrer(second)
        };
        (Some(first), Some(second), quoted(rest).is_some_and(is_shifted))
    }

    /// An upstream server's address has a port or a scheme, which a forwarded one seldom has.
    fn forwarded_for(&self, column: ClientColumn) -> Option<&'t str> {
        let later =
            std::iter::successors(quoted(self.tail), |(_, rest)| quoted(&rest[rest.find('"')?..]))
                .skip(2)
                .map(|(value, _)| value);
        let lists = |is_wanted: fn(&str) -> bool| {
            later.clone().find(|value| value.split(',').map(str::trim).any(is_wanted))
        };
        lists(|it| address(it).is_some() && host(it) == it)
            .or_else(|| Client::find(self.head, column)?.forwarded_for)
            .or_else(|| later.clone().find(|value| *value == "-"))
            .or_else(|| lists(|it| address(it).is_some() && !it.contains("://")))
    }
}

/// Like [`word`], if the word is all digits.
#[inline(always)]
fn number(text: &str) -> Option<(&str, &str)> {
    let text = text.strip_prefix(' ')?.trim_ascii_start();
    let (digits, rest) = text.split_at(scan::count_digits(text.as_bytes()));
    (!digits.is_empty() && (rest.is_empty() || rest.starts_with(' '))).then_some((digits, rest))
}

/// The word after some spaces, and what follows it.
fn word(text: &str) -> Option<(&str, &str)> {
    let text = text.strip_prefix(' ')?.trim_ascii_start();
    Some(text.split_at(text.find(' ').unwrap_or(text.len()))).filter(|(word, _)| !word.is_empty())
}

/// The text between quotes after any spaces, and what follows it.
#[inline(always)]
pub(crate) fn quoted(text: &str) -> Option<(&str, &str)> {
    let text = text.trim_ascii_start().strip_prefix('"')?;
    let mut at = 0;
    loop {
        at += scan::find(text.as_bytes().get(at..)?, *b"\"\\")?;
        if text.as_bytes()[at] == b'"' {
            return Some((&text[..at], &text[at + 1..]));
        }
        at += 2;
    }
}
