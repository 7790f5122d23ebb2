//! Splits a line of a web log into its fields.

use super::client::{Client, ClientColumn};
use crate::ingest::diagnostics::{Error, Guess, Reason, diagnostic, quote};
use crate::ingest::formats::line_records::{FixedField, LineFormat, fixed_getters};
use crate::ingest::options::RecordOptions;
use crate::ingest::rules::{address, host, path};
use crate::ingest::scan;
use crate::ingest::values::{Field, LINE, TimeStyle, Value, time};

type Getter = for<'t> fn(&Line<'t>, ClientColumn) -> Value<'t>;

const FIELDS: [FixedField<Getter>; 15] = [
    ("ip", |line, column| line.ip(column)),
    ("user", |line, column| Client::find(line.head, column).map(|it| it.user).into()),
    ("time", |line, _| Some(line.time).into()),
    ("request", |line, _| Some(line.request).into()),
    ("method", |line, _| line.in_request(|(method, ..)| method)),
    ("target", |line, _| line.in_request(|(_, target, _)| target)),
    ("path", |line, _| line.in_request(|(_, target, _)| path(target))),
    ("protocol", |line, _| line.request_parts().and_then(|(.., protocol)| protocol).into()),
    ("status", |line, _| Some(line.status).into()),
    ("bytes", |line, _| line.bytes()),
    ("referrer", |line, _| line.header(0)),
    ("agent", |line, _| line.header(1)),
    ("vhost", |line, column| Client::find(line.head, column).and_then(|it| it.vhost).into()),
    ("forwarded_for", |line, column| line.forwarded_for(column).into()),
    (LINE, |line, _| Some(line.whole).into()),
];

#[derive(Clone)]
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
        for (value, get) in values.iter_mut().zip(&self.getters) {
            *value = get.map_or(Value::Missing, |get| get(&line, self.client_column));
        }
        Ok(true)
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        let Some(line) = Line::split(line.trim_ascii()) else { return };
        for (name, get) in FIELDS {
            if name != LINE && get(&line, self.client_column).text().is_some() {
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
        let has_columns = head.bytes().rev().any(|byte| byte == b' ');
        has_columns.then_some(Self { whole: line, head, time, request, status, bytes, tail })
    }

    /// Returns `None` if the client sent something other than a request.
    #[inline(always)]
    fn request_parts(&self) -> Option<RequestParts<'t>> {
        let is_in_method = |byte: &u8| byte.is_ascii_alphabetic() || matches!(byte, b'-' | b'_');
        let (method, rest) =
            self.request.split_at(self.request.bytes().take_while(is_in_method).count());
        let rest = rest.strip_prefix(' ').filter(|_| !method.is_empty())?;
        match rest.bytes().rposition(|byte| byte == b' ').map(|at| (&rest[..at], &rest[at + 1..])) {
            Some((target, last)) if last.starts_with("HTTP/") => Some((method, target, Some(last))),
            _ => rest.starts_with('/').then_some((method, rest, None)),
        }
    }

    #[inline(always)]
    fn in_request(&self, part: impl Fn(RequestParts<'t>) -> &'t str) -> Value<'t> {
        let Some(parts) = self.request_parts() else {
            let detail = format!("the line has {} in place of a request", quote(self.request));
            return Value::Invalid(Error::of_record(Reason::Missing, detail).into());
        };
        Some(part(parts)).into()
    }

    fn ip(&self, column: ClientColumn) -> Value<'t> {
        match Client::find(self.head, column) {
            Some(Client { ip: Some(ip), is_guessed: true, .. }) => {
                Value::Guessed(ip, Guess::Column)
            }
            Some(Client { is_guessed: true, .. }) => {
                let detail = diagnostic!(
                    "the earlier lines start with two addresses, of which the second was taken \
                     for \"ip\", but this line has one; describe the lines with `pattern`"
                );
                Value::Invalid(Error::of_record(Reason::Malformed, detail).into())
            }
            client => client.and_then(|it| it.ip).into(),
        }
    }

    /// It is a guess if another whole number stands before the referrer.
    fn bytes(&self) -> Value<'t> {
        match number(self.tail) {
            Some((_, rest)) if quoted(rest).is_some() => Value::Guessed(self.bytes, Guess::Column),
            _ => Some(self.bytes).into(),
        }
    }

    /// The referrer or the agent, by its place among the quoted values. It is a guess if the
    /// second value looks more like a referrer than the first does, and the third like an agent.
    fn header(&self, index: usize) -> Value<'t> {
        let Some((first, rest)) = quoted(self.tail) else { return Value::Missing };
        let Some((second, rest)) = quoted(rest) else { return [Some(first), None][index].into() };
        let is_referrer = |text: &str| text == "-" || text.contains("://");
        let is_shifted = |(third, _): (&str, _)| {
            third.contains('/') && !is_referrer(first) && is_referrer(second)
        };
        match quoted(rest).is_some_and(is_shifted) {
            true => Value::Guessed([first, second][index], Guess::Column),
            false => Value::Text([first, second][index].into()),
        }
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
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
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
