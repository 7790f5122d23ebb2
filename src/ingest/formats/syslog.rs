//! Syslog lines, as daemons write them to files:
//! `time host app[pid]: message` (RFC 3164, also with an RFC 3339 time), and
//! `1 time host app pid id [data] message` (RFC 5424). A `<priority>` may come first.

use super::line_records::{FixedField, LineFormat, fixed_getters};
use crate::ingest::diagnostics::{Error, Reason, quote};
use crate::ingest::options::RecordOptions;
use crate::ingest::values::{Field, LINE, TimeStyle, Value, time};
use crate::route::is_number;

type Getter = for<'t> fn(&Line<'t>) -> Option<&'t str>;

const FIELDS: [FixedField<Getter>; 6] = [
    ("time", |line| line.time),
    ("host", |line| line.host),
    ("app", |line| line.app),
    ("pid", |line| line.pid),
    ("message", |line| Some(line.message)),
    (LINE, |line| Some(line.whole)),
];

/// The name of an app may have spaces, as on macOS, if its pid follows within this many bytes.
const MAX_SPACED_APP_BYTES: usize = 48;
/// An application's own log has one of these where syslog has the host.
const LEVELS: [&str; 8] = ["trace", "debug", "info", "notice", "warn", "warning", "error", "fatal"];

#[derive(Clone)]
struct Syslog {
    getters: Vec<Option<Getter>>,
}

pub(crate) fn has_field(name: &str) -> bool {
    FIELDS.iter().any(|(known, _)| *known == name)
}

pub(crate) fn open(
    fields: &[Field<'_>],
    options: &RecordOptions,
) -> Result<Box<dyn LineFormat>, Error> {
    Ok(Box::new(Syslog { getters: fixed_getters("a syslog line", &FIELDS, fields, options)? }))
}

/// Whether the line is syslog's beyond doubt, and not merely a time and some words.
pub(crate) fn is_line(line: &str) -> bool {
    Line::split(line).is_some_and(|line| {
        let is_host = |host: &str| {
            host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte))
                && !LEVELS.iter().any(|level| host.eq_ignore_ascii_case(level))
        };
        line.app.is_some()
            && !line.has_bare_app
            && line.host.map_or(line.pid.is_some(), is_host)
            && line.time.is_none_or(|it| time::parse(it, &TimeStyle::default()).is_ok())
    })
}

impl LineFormat for Syslog {
    fn read<'t>(
        &mut self,
        text: &'t str,
        _: &[Field<'_>],
        values: &mut [Value<'t>],
    ) -> Result<bool, Error> {
        // journalctl writes such a line at each boot.
        if text.starts_with("-- ") && text.ends_with(" --") {
            return Ok(false);
        }
        let line = Line::split(text).ok_or_else(|| {
            Error::of_record(Reason::Malformed, format!("{} is not a syslog line", quote(text)))
        })?;
        for (value, get) in values.iter_mut().zip(&self.getters) {
            *value = get.and_then(|get| get(&line)).into();
        }
        Ok(true)
    }

    fn fork(&self) -> Option<Box<dyn LineFormat>> {
        Some(Box::new(self.clone()))
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        let Some(line) = Line::split(line) else { return };
        let present = FIELDS.iter().filter(|(name, get)| *name != LINE && get(&line).is_some());
        present.for_each(|(name, _)| visit(name));
    }
}

#[derive(Default)]
struct Line<'t> {
    whole: &'t str,
    time: Option<&'t str>,
    host: Option<&'t str>,
    app: Option<&'t str>,
    /// Whether neither a colon nor a pid follows the app, which may then be any word.
    has_bare_app: bool,
    pid: Option<&'t str>,
    message: &'t str,
}

impl<'t> Line<'t> {
    fn split(whole: &'t str) -> Option<Self> {
        let mut rest = whole.trim_start_matches('\u{feff}');
        if let Some(after) = rest.strip_prefix('<') {
            rest = after.trim_start_matches(|it: char| it.is_ascii_digit()).strip_prefix('>')?;
        }
        let line = match rest.strip_prefix("1 ") {
            Some(rest) => Self::rfc_5424(rest)?,
            None => Self::rfc_3164(rest)?,
        };
        Some(Self { whole, ..line })
    }

    fn rfc_5424(text: &'t str) -> Option<Self> {
        let mut words = text.splitn(6, ' ');
        let mut next = || words.next().map(|word| Some(word).filter(|&word| word != "-"));
        let [time, host, app, pid, _message_id] = [next()?, next()?, next()?, next()?, next()?];
        time.is_none_or(starts_with_date).then_some(())?;
        // Heroku's drains leave the structured data out, so its dash is optional.
        let message = match words.next().unwrap_or_default() {
            "-" => "",
            rest => rest.strip_prefix("- ").unwrap_or_else(|| after_structured_data(rest)),
        };
        let message = message.trim_start_matches('\u{feff}');
        Some(Self { time, host, app, pid, message, ..Self::default() })
    }

    fn rfc_3164(text: &'t str) -> Option<Self> {
        let (time, rest) = split_time(text)?;
        let (first, after) = word(rest);
        // Some daemons leave the host out, and then the app comes first.
        let has_host = !first.contains('[') && (!first.ends_with(':') || first.ends_with("::"));
        let (host, rest) = if has_host { (Some(first), after) } else { (None, rest) };
        let tag = split_tag(rest);
        let (app, pid, message) = match (tag, word(rest)) {
            (Some((app, pid, message)), _) => (Some(app), pid, message),
            (None, ("", _)) => (None, None, rest),
            _ if rest.starts_with("last message repeated") => (None, None, rest),
            // rsyslog writes no colon after an app that it got by RFC 5424.
            (None, (app, message)) => (Some(app), None, message),
        };
        let has_bare_app = tag.is_none();
        let host = host.filter(|host| !host.is_empty());
        let message = message.trim_ascii();
        Some(Self { time: Some(time), host, app, has_bare_app, pid, message, ..Self::default() })
    }
}

fn word(text: &str) -> (&str, &str) {
    text.split_once(' ').map_or((text, ""), |(word, rest)| (word, rest.trim_ascii_start()))
}

fn starts_with_date(text: &str) -> bool {
    matches!(text.as_bytes(), [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _, b'T', ..])
}

/// Splits off `Jan  5 10:00:00`, which may have a year before the hour, or an RFC 3339 time.
fn split_time(text: &str) -> Option<(&str, &str)> {
    if starts_with_date(text) {
        return Some(word(text));
    }
    let (month, rest) = word(text);
    let (day, rest) = word(rest);
    let (clock, rest) = match word(rest) {
        (year, rest) if year.len() == 4 && is_number(year) => word(rest),
        clock => clock,
    };
    let is_time = month.len() == 3
        && matches!(day.len(), 1 | 2)
        && is_number(day)
        && matches!(clock.as_bytes(), [_, _, b':', _, _, b':', _, _, ..]);
    is_time.then(|| (text[..text.len() - rest.len()].trim_ascii_end(), rest))
}

/// Splits `app: message` and `app[pid]: message`.
fn split_tag(text: &str) -> Option<(&str, Option<&str>, &str)> {
    let (app, rest) = text.split_at(text.find(['[', ':']).filter(|&end| end > 0)?);
    let has_space = app.contains(' ');
    let Some(rest) = rest.strip_prefix('[') else {
        return (!has_space).then_some((app, None, &rest[1..]));
    };
    let (pid, rest) = rest.split_once(']').filter(|(pid, _)| !pid.contains(' '))?;
    let is_pid = pid.bytes().all(|byte| byte.is_ascii_digit()) && rest.starts_with(':');
    let is_app = !has_space || (is_pid && app.len() <= MAX_SPACED_APP_BYTES && !app.ends_with(' '));
    is_app.then_some((app, Some(pid), rest.strip_prefix(':').unwrap_or(rest)))
}

/// What follows any `[id key="value"]` elements. Inside quotes, a backslash escapes a character.
fn after_structured_data(text: &str) -> &str {
    let (mut is_inside, mut is_quoted, mut is_escaped) = (false, false, false);
    for (at, byte) in text.bytes().enumerate() {
        match byte {
            b'[' if !is_inside => is_inside = true,
            b' ' if !is_inside => return &text[at + 1..],
            _ if !is_inside => return text,
            _ if is_escaped => is_escaped = false,
            b'"' => is_quoted = !is_quoted,
            _ if is_quoted => is_escaped = byte == b'\\',
            b']' => is_inside = false,
            _ => {}
        }
    }
    if is_inside { text } else { "" }
}
