//! The common and combined log formats of Apache and nginx:
//! `ip ident user [time] "request" status bytes "referrer" "agent" "forwarded_for"`.
//! A virtual host, or a prefix such as syslog's, may come first. Values keep the log's escapes.

use super::line_records::LineFormat;
use crate::ingest::diagnostics::{Error, Reason, quote};
use crate::ingest::options::RecordOptions;
use crate::ingest::rules::address;
use crate::ingest::values::{Field, TimeStyle, Value, time};

type Getter = for<'t> fn(&Line<'t>) -> Option<&'t str>;

const FIELDS: [(&str, Getter); 14] = [
    ("ip", |line| Some(Client::find(line.head)?.ip)),
    ("user", |line| Some(Client::find(line.head)?.user)),
    ("time", |line| Some(line.time)),
    ("request", |line| Some(line.request)),
    ("method", |line| Some(line.request_parts()?.0)),
    ("target", |line| Some(line.request_parts()?.1)),
    ("path", |line| line.request_parts()?.1.split('?').next()),
    ("protocol", |line| line.request_parts()?.2),
    ("status", |line| Some(line.status)),
    ("bytes", |line| Some(line.bytes)),
    ("referrer", |line| Some(quoted(line.tail)?.0)),
    ("agent", |line| Some(quoted(quoted(line.tail)?.1)?.0)),
    ("vhost", |line| Client::find(line.head)?.vhost),
    ("forwarded_for", |line| line.forwarded_for()),
];

/// The client is looked for in at most this many words before the time.
const HEAD_WORDS: usize = 32;

struct Weblog {
    getters: Vec<Getter>,
}

pub(crate) fn has_field(name: &str) -> bool {
    FIELDS.iter().any(|(known, _)| *known == name)
}

pub(crate) fn open(
    fields: &[Field<'_>],
    options: &RecordOptions,
) -> Result<Box<dyn LineFormat>, Error> {
    let getter = |field: &Field<'_>| {
        FIELDS
            .iter()
            .find(|(name, _)| *name == field.name)
            .map(|(_, getter)| *getter)
            .or((options.is_lenient() || !field.is_required).then_some(|_| None))
            .ok_or_else(|| {
                let (name, known) = (quote(field.name), FIELDS.map(|(name, _)| name).join(", "));
                Error::invalid(format!("a web log has no field {name}; use {known}"))
            })
    };
    Ok(Box::new(Weblog { getters: fields.iter().map(getter).collect::<Result<_, _>>()? }))
}

fn is_in_request(name: &str) -> bool {
    matches!(name, "method" | "target" | "path")
}

pub(crate) fn is_line(line: &str) -> bool {
    Line::split(line).is_some_and(|it| {
        time::parse(it.time, &TimeStyle::default()).is_ok()
            || Client::find(it.head).is_some_and(|it| address(it.ip).is_some())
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
            *value = get(&line).into();
            if matches!(value, Value::Missing) && is_in_request(field.name) {
                let detail = format!("the line has {} in place of a request", quote(line.request));
                *value = Value::Invalid(Error::of_record(Reason::Missing, detail).into());
            }
        }
        Ok(true)
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        let Some(line) = Line::split(line.trim_ascii()) else { return };
        FIELDS.iter().filter(|(_, get)| get(&line).is_some()).for_each(|(name, _)| visit(name));
    }
}

/// A line in its main parts. Each is taken apart further only if a field needs it.
struct Line<'t> {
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

    fn forwarded_for(&self) -> Option<&'t str> {
        let mut later =
            std::iter::successors(quoted(self.tail), |(_, rest)| quoted(&rest[rest.find('"')?..]))
                .skip(2)
                .map(|(value, _)| value);
        let is_list = |value: &&str| value.split(',').any(|it| address(it).is_some());
        let listed_first = || Client::find(self.head)?.list;
        later.clone().find(is_list).or_else(listed_first).or(later.next().filter(|it| *it == "-"))
    }
}

struct Client<'t> {
    ip: &'t str,
    /// The addresses, if there are several.
    list: Option<&'t str>,
    user: &'t str,
    vhost: Option<&'t str>,
}

impl<'t> Client<'t> {
    fn find(head: &'t str) -> Option<Self> {
        let (first, rest) = head.split_once(' ')?;
        // The client chooses the user name, so nothing in that name may be taken for the address.
        if let Some(user) = rest.strip_prefix("- ")
            && first.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
        {
            return Some(Self { ip: first, list: None, user, vhost: None });
        }
        let (mut words, mut count) = ([""; HEAD_WORDS], 0);
        for (place, word) in words.iter_mut().zip(head.split_ascii_whitespace()) {
            (*place, count) = (word, count + 1);
        }
        let words = &words[..count];
        let is_address = |word: &str| word.split(',').next().and_then(address).is_some();
        let before_ident = |&at: &usize| words[at + 1] == "-";
        let places = 0..count.saturating_sub(2);
        let last = (places.clone().filter(before_ident).find(|&at| is_address(words[at])))
            .or((count > 3 && words[1] == "-" && words[0] != "-").then_some(0))
            .or(places.clone().next_back())
            .unwrap_or(0);
        let mut start =
            words[..last].iter().rposition(|it| !it.ends_with(',')).map_or(0, |at| at + 1);
        // Some formats put the virtual host where the ident would be, or before it.
        if count == 3 && !is_address(words[0]) && is_address(words[1]) {
            start = 1;
        }
        let last = last.max(start);
        let offset = |word: &str| word.as_ptr().addr() - head.as_ptr().addr();
        let all = &head[offset(words.get(start)?)..offset(words[last]) + words[last].len()];
        let ip = all.split(',').next()?;
        // grep writes the file's name before a line.
        let after_name = ip
            .split_once(':')
            .map(|(_, it)| it)
            .filter(|it| address(ip).is_none() && address(it).is_some());
        let is_host = |word: &&str| {
            let name = word
                .rsplit_once(':')
                .filter(|(_, port)| port.parse::<u16>().is_ok())
                .map_or(*word, |it| it.0);
            name.len() > 1
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
        };
        Some(Self {
            ip: after_name.unwrap_or(ip),
            list: (ip != all).then_some(all),
            user: &head[offset(words.get(last + 2).or(words.last())?)..],
            vhost: words[..start].last().copied().filter(is_host),
        })
    }
}

/// The word after some spaces, and what follows it.
fn word(text: &str) -> Option<(&str, &str)> {
    let text = text.strip_prefix(' ')?.trim_ascii_start();
    Some(text.split_at(text.find(' ').unwrap_or(text.len()))).filter(|(word, _)| !word.is_empty())
}

/// The text between quotes after any spaces, and what follows it.
pub(super) fn quoted(text: &str) -> Option<(&str, &str)> {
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
