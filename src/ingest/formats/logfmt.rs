//! `key=value key="a quoted value"`. Words without `=`, such as a prefix, are ignored.

use std::borrow::Cow;

use super::json;
use super::line_records::LineFormat;
use super::weblog::quoted;
use crate::ingest::diagnostics::{Error, Reason, quote};
use crate::ingest::options::RecordOptions;
use crate::ingest::values::{Field, Value, repeated_key};

struct Logfmt;

pub(crate) fn open(_: &[Field<'_>], _: &RecordOptions) -> Result<Box<dyn LineFormat>, Error> {
    Ok(Box::new(Logfmt))
}

/// Each word's key, and its value as written, with any quotes.
fn words(mut rest: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    std::iter::from_fn(move || {
        rest = Some(rest.trim_ascii_start()).filter(|it| !it.is_empty())?;
        let token_bytes = |text: &str, stops: &[u8]| match quoted(text) {
            _ if !text.starts_with('"') => {
                text.bytes().take_while(|it| !stops.contains(it)).count()
            }
            Some((inside, _)) => inside.len() + 2,
            None => text.len(),
        };
        let (key, after) = rest.split_at(token_bytes(rest, b" \t="));
        let value = after.strip_prefix('=').map(|it| &it[..token_bytes(it, b" \t")]);
        rest = &after[value.map_or(0, |it| it.len() + 1)..];
        Some((key, value))
    })
}

fn is_key(key: &str) -> bool {
    !key.is_empty() && key.chars().all(|it| it.is_alphanumeric() || "_.-@".contains(it))
}

/// Whether pairs make up most of the line.
pub(crate) fn is_line(line: &str) -> bool {
    let pairs = words(line).filter(|(key, value)| value.is_some() && is_key(key)).count();
    pairs > 0 && 2 * pairs >= words(line).count()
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
        for (key, value) in words(line).filter_map(|(key, value)| Some((key, value?))) {
            has_pairs = true;
            let Some(index) = fields.iter().position(|field| field.name == key) else { continue };
            values[index] = match (unquote(value), &values[index]) {
                (Ok(text), Value::Missing) => Value::Text(text),
                (Ok(text), first) if first.text() == Some(&text) => continue,
                (Ok(_), _) => Value::Invalid(repeated_key(key).into()),
                (Err(error), _) => Value::Invalid(error.because(Reason::Malformed).into()),
            };
        }
        let no_pairs =
            || Error::of_record(Reason::Malformed, format!("{} has no key=value", quote(line)));
        has_pairs.then_some(true).ok_or_else(no_pairs)
    }

    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str)) {
        words(line).filter(|(_, value)| value.is_some()).for_each(|(key, _)| visit(key));
    }
}
