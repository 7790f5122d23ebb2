//! `key=value key="a quoted value"`. Words without `=`, such as a prefix, belong to no field.

use std::borrow::Cow;

use super::json;
use super::line_records::LineFormat;
use super::weblog::quoted;
use crate::ingest::diagnostics::{Error, Guess, Reason, quote};
use crate::ingest::options::RecordOptions;
use crate::ingest::values::{Field, Value, repeated_key};

#[derive(Clone)]
struct Logfmt;

pub(crate) fn open(_: &[Field<'_>], _: &RecordOptions) -> Result<Box<dyn LineFormat>, Error> {
    Ok(Box::new(Logfmt))
}

/// Each word's key, and its value as written, with any quotes. Each also gives the rest of the line
/// from its value on.
fn words(mut rest: &str) -> impl Iterator<Item = (&str, Option<&str>, &str)> {
    std::iter::from_fn(move || {
        rest = Some(rest.trim_ascii_start()).filter(|it| !it.is_empty())?;
        let (key, after) = rest.split_at(token_bytes(rest, b" \t="));
        let from_value = after.strip_prefix('=');
        let value = from_value.map(|it| &it[..value_bytes(it)]);
        rest = &after[value.map_or(0, |it| it.len() + 1)..];
        Some((key, value, from_value.unwrap_or_default()))
    })
}

fn token_bytes(text: &str, stops: &[u8]) -> usize {
    if !text.starts_with('"') {
        return text.bytes().take_while(|it| !stops.contains(it)).count();
    }
    quoted(text).map_or(text.len(), |(inside, _)| inside.len() + 2)
}

/// nginx writes a list of numbers or addresses without quotes, as in `0.002, 0.5 : -`.
fn value_bytes(text: &str) -> usize {
    let is_listed = |it: &str| it.starts_with(|it: char| it.is_ascii_digit() || it == '-');
    let mut end = token_bytes(text, b" \t");
    while is_listed(text) {
        let separator = if text[..end].ends_with(',') { " " } else { " : " };
        let Some(next) = text[end..].strip_prefix(separator) else { break };
        let next = &next[..token_bytes(next, b" \t")];
        if !is_listed(next) || next.contains('=') {
            break;
        }
        end += separator.len() + next.len();
    }
    end
}

fn is_key(key: &str) -> bool {
    !key.is_empty() && key.chars().all(|it| it.is_alphanumeric() || "_.-@".contains(it))
}

/// The key of each pair, if pairs make up most of the line.
fn keys(line: &str) -> impl Iterator<Item = &str> {
    let keys = || words(line).filter(|(key, value, _)| value.is_some() && is_key(key));
    let is_mostly_pairs = 2 * keys().count() >= words(line).count();
    keys().filter(move |_| is_mostly_pairs).map(|(key, ..)| key)
}

/// Whether the line starts with a pair and has no other.
pub(crate) fn is_lone_pair(line: &str) -> bool {
    let mut are_pairs = words(line).map(|(_, value, _)| value.is_some());
    are_pairs.next() == Some(true) && !are_pairs.any(|is_pair| is_pair)
}

/// Whether most of the lines are logfmt. Lines of one pair count only if they agree on the key,
/// since a record may otherwise have a line for each of its fields.
pub(crate) fn are_lines<'t>(lines: impl Iterator<Item = &'t str> + Clone) -> bool {
    let first_key = lines.clone().find_map(|line| keys(line).next());
    let is_record = |line: &&str| {
        let mut keys = keys(line);
        keys.next().is_some_and(|key| Some(key) == first_key || keys.next().is_some())
    };
    first_key.is_some() && 2 * lines.clone().filter(is_record).count() >= lines.count()
}

/// The value, which is the start of `from_value`. Words that follow it may belong to it.
fn value_of<'t>(value: &'t str, from_value: &'t str) -> Result<Value<'t>, Error> {
    let is_stray = |(word, value, _): (&str, Option<&str>, _)| {
        value.is_none() && word.starts_with(char::is_alphanumeric)
    };
    let is_bare = !value.starts_with('"') && !value.contains(' ');
    if is_bare && words(&from_value[value.len()..]).next().is_some_and(is_stray) {
        return Ok(Value::Guessed(from_value, Guess::FirstWord));
    }
    unquote(value).map(Value::Text)
}

fn unquote(value: &str) -> Result<Cow<'_, str>, Error> {
    match quoted(value) {
        _ if !value.starts_with('"') => Ok(value.into()),
        // An escape that JSON lacks, such as Go's \x1b, stays as it is written.
        Some((inside, _)) => Ok(json::string(value).unwrap_or(inside.into())),
        None => Err(Error::invalid(format!("the quote of {} is never closed", quote(value)))),
    }
}

impl LineFormat for Logfmt {
    fn read<'t>(
        &mut self,
        line: &'t str,
        fields: &[Field<'_>],
        values: &mut [Value<'t>],
    ) -> Result<bool, Error> {
        let mut has_pairs = false;
        for (key, value, from_value) in words(line) {
            let Some(value) = value else { continue };
            has_pairs = true;
            let Some(index) = fields.iter().position(|field| field.name == key) else { continue };
            values[index] = match (value_of(value, from_value), &values[index]) {
                (Ok(value), Value::Missing) => value,
                (Ok(value), first) if first.text() == value.text() => continue,
                (Ok(_), _) => Value::Invalid(repeated_key(key).into()),
                (Err(error), _) => Value::Invalid(error.because(Reason::Malformed).into()),
            };
        }
        let no_pairs =
            || Error::of_record(Reason::Malformed, format!("{} has no key=value", quote(line)));
        has_pairs.then_some(true).ok_or_else(no_pairs)
    }

    fn fork(&self) -> Option<Box<dyn LineFormat>> {
        Some(Box::new(self.clone()))
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        words(line).filter(|(_, value, _)| value.is_some()).for_each(|(key, ..)| visit(key));
    }
}
