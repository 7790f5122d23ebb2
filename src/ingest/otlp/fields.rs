//! The fields of a span and of a log record. Each is looked up in the record itself, then in its
//! attributes, then in its scope, and then in its resource.

use std::borrow::Cow;
use std::cell::Cell;

use super::bad_text;
use super::schema::{BYTES, Message, Payload, field};
use crate::ingest::diagnostics::Error;
use crate::ingest::rules::REWRITTEN_BYTES;
use crate::ingest::values::{Field, Value};
use crate::sketch::MAX_ITEM_BYTES;

const KINDS: [&str; 6] = ["unspecified", "internal", "server", "client", "producer", "consumer"];
const STATUSES: [&str; 3] = ["unset", "ok", "error"];
/// Each name covers four severity numbers: TRACE is 1 to 4, and FATAL is 21 to 24.
const SEVERITIES: [&str; 6] = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL"];

/// A text that is not UTF-8 must be copied, and only as much of it as a filter reads.
const MARKED_BYTES: usize = REWRITTEN_BYTES;
/// The most memory that one field's values take in a record, its scope and its resource together.
pub(super) const FIELD_BYTES: usize = 3 * 3 * MARKED_BYTES;

/// The first byte of a `KeyValue` that starts with its key.
const KEY_TAG: u8 = 1 << 3 | BYTES;

type Text<'a> = Option<Cow<'a, str>>;

pub(super) struct FieldReader<'a> {
    fields: &'a [Field<'a>],
    /// A bit for each length that a wanted attribute's key may have, modulo 64.
    key_lengths: u64,
    /// Whether any value so far was not UTF-8.
    pub(super) has_bad_bytes: Cell<bool>,
}

impl<'a> FieldReader<'a> {
    pub(super) fn new(fields: &'a [Field<'a>]) -> Self {
        let lengths = |name: &'a str| name.match_indices('.').map(|(at, _)| at).chain([name.len()]);
        let lengths = fields.iter().flat_map(|field| lengths(field.name));
        let key_lengths = lengths.fold(0, |bits, length| bits | 1 << (length % 64));
        Self { fields, key_lengths, has_bad_bytes: Cell::new(false) }
    }

    /// Each field's value in a resource, a scope or a record, or else its `inherited` value.
    pub(super) fn read<'m>(
        &self,
        message: Message,
        bytes: &'m [u8],
        inherited: &'m [Value<'_>],
    ) -> Result<Vec<Value<'m>>, Error> {
        let mut values: Vec<_> = self.fields.iter().map(|_| Value::Missing).collect();
        match message {
            Message::Span => self.read_span(bytes, &mut values)?,
            Message::LogRecord => self.read_log_record(bytes, &mut values)?,
            _ => self.read_shared(message, bytes, &mut values)?,
        }
        for (value, inherited) in values.iter_mut().zip(inherited) {
            if matches!(value, Value::Missing) {
                set(value, inherited.text().map(Cow::from));
            }
        }
        Ok(values)
    }

    fn read_shared<'m>(
        &self,
        message: Message,
        bytes: &'m [u8],
        values: &mut [Value<'m>],
    ) -> Result<(), Error> {
        let mut scope_name = &[][..];
        message.walk(bytes, |number, Payload { bytes, .. }| {
            match (message, number) {
                (Message::Scope, field::SCOPE_NAME) => scope_name = bytes,
                (Message::Scope, field::SCOPE_ATTRIBUTES)
                | (Message::Resource, field::RESOURCE_ATTRIBUTES) => {
                    self.read_attribute(bytes, values)?
                }
                _ => {}
            }
            Ok(())
        })?;
        for (field, value) in self.fields.iter().zip(values) {
            if field.name == "scope.name" && message == Message::Scope {
                *value = self.filled(scope_name).map_or(Value::Missing, Value::Text);
            }
            // Every record reads a shared value again, so a long one is cut. It stays too long
            // for an item.
            if let Value::Text(Cow::Borrowed(text)) = value {
                *text = &text[..text.ceil_char_boundary(MAX_ITEM_BYTES + 1)];
            }
        }
        Ok(())
    }

    fn read_span<'m>(&self, bytes: &'m [u8], values: &mut [Value<'m>]) -> Result<(), Error> {
        let (mut span_name, mut status_message) = (&[][..], &[][..]);
        let [mut kind, mut start, mut end, mut status] = [0; 4];
        Message::Span.walk(
            bytes,
            #[inline(always)]
            |number, payload| {
                match number {
                    field::SPAN_NAME => span_name = payload.bytes,
                    field::SPAN_KIND => kind = payload.number,
                    field::SPAN_START_TIME => start = payload.number,
                    field::SPAN_END_TIME => end = payload.number,
                    field::SPAN_ATTRIBUTES => self.read_attribute(payload.bytes, values)?,
                    field::SPAN_STATUS => {
                        Message::Status.walk(payload.bytes, |number, payload| {
                            match number {
                                field::STATUS_MESSAGE => status_message = payload.bytes,
                                _ => status = payload.number,
                            }
                            Ok(())
                        })?
                    }
                    _ => {}
                }
                Ok(())
            },
        )?;
        for (field, value) in self.fields.iter().zip(values) {
            match field.name {
                "name" => *value = Value::Text(self.text(span_name)),
                "kind" => set(value, word(&KINDS, kind as i64)),
                "status" => set(value, word(&STATUSES, status as i64)),
                "status.message" => set(value, self.filled(status_message)),
                "time" => set(value, first_time([end, start])),
                "duration_ms" if start > 0 => {
                    let mut text = decimal(end.saturating_sub(start), 6);
                    text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
                    *value = Value::Text(text.into());
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn read_log_record<'m>(&self, bytes: &'m [u8], values: &mut [Value<'m>]) -> Result<(), Error> {
        let [mut severity_text, mut body, mut event_name] = [&[][..]; 3];
        let [mut time, mut observed_time, mut severity] = [0; 3];
        Message::LogRecord.walk(bytes, |number, payload| {
            match number {
                field::LOG_TIME => time = payload.number,
                field::LOG_SEVERITY_NUMBER => severity = payload.number,
                field::LOG_SEVERITY_TEXT => severity_text = payload.bytes,
                field::LOG_BODY => body = payload.bytes,
                field::LOG_ATTRIBUTES => self.read_attribute(payload.bytes, values)?,
                field::LOG_OBSERVED_TIME => observed_time = payload.number,
                field::LOG_EVENT_NAME => event_name = payload.bytes,
                _ => {}
            }
            Ok(())
        })?;
        let severity = severity as i64;
        let level = severity.saturating_sub(1).div_euclid(4);
        for (field, value) in self.fields.iter().zip(values) {
            let text = match field.name {
                "severity" => self.filled(severity_text).or(word(&SEVERITIES, level)),
                "severity_number" => Some(severity.to_string().into()),
                "event_name" => self.filled(event_name),
                "time" => first_time([time, observed_time]),
                name if let Some(rest) = after_key(name.as_bytes(), b"body") => {
                    self.within(body, rest)?
                }
                _ => None,
            };
            set(value, text);
        }
        Ok(())
    }

    /// Fills each missing value that this attribute holds.
    #[inline(always)]
    fn read_attribute<'m>(&self, pair: &'m [u8], values: &mut [Value<'m>]) -> Result<(), Error> {
        // Encoders write the key first, and its length rules out most attributes.
        if let [KEY_TAG, length @ ..0x80, ..] = *pair
            && self.key_lengths >> (length % 64) & 1 == 0
        {
            return Ok(());
        }
        self.read_wanted_attribute(pair, values)
    }

    fn read_wanted_attribute<'m>(
        &self,
        pair: &'m [u8],
        values: &mut [Value<'m>],
    ) -> Result<(), Error> {
        let (key, any_value) = key_and_value(pair)?;
        for (field, value) in self.fields.iter().zip(values) {
            if let Some(rest) = after_key(field.name.as_bytes(), key)
                && matches!(value, Value::Missing)
            {
                set(value, self.within(any_value, rest)?);
            }
        }
        Ok(())
    }

    /// The text that `rest`, which is empty or starts with a dot, leads to inside a value. The
    /// length of a field's name bounds the recursion.
    fn within<'m>(&self, any_value: &'m [u8], rest: &[u8]) -> Result<Text<'m>, Error> {
        let mut choice = (0, Payload::default());
        Message::AnyValue.walk(any_value, |number, payload| {
            choice = (number, payload);
            Ok(())
        })?;
        let (Payload { number, bytes }, mut found) = (choice.1, None);
        match (choice.0, rest) {
            (field::VALUE_STRING, []) => found = Some(self.text(bytes)),
            (field::VALUE_BOOL, []) => {
                found = Some(if number == 0 { "false" } else { "true" }.into())
            }
            (field::VALUE_INT, []) => {
                found = Some(itoa::Buffer::new().format(number as i64).to_owned().into())
            }
            (field::VALUE_DOUBLE, []) => found = Some(f64::from_bits(number).to_string().into()),
            (field::VALUE_ARRAY, [_, path @ ..]) => {
                let (index, rest) = path.split_at(memchr::memchr(b'.', path).unwrap_or(path.len()));
                let index = str::from_utf8(index).ok().and_then(|it| it.parse::<usize>().ok());
                let mut indexes = 0..;
                Message::Array.walk(bytes, |_, element| {
                    if indexes.next() == index {
                        found = self.within(element.bytes, rest)?;
                    }
                    Ok(())
                })?;
            }
            (field::VALUE_KVLIST, [_, path @ ..]) => {
                Message::KeyValueList.walk(bytes, |_, pair| {
                    let (key, any_value) = key_and_value(pair.bytes)?;
                    if let Some(rest) = after_key(path, key).filter(|_| found.is_none()) {
                        found = self.within(any_value, rest)?;
                    }
                    Ok(())
                })?
            }
            _ => {}
        }
        Ok(found)
    }

    #[inline(always)]
    fn text<'m>(&self, bytes: &'m [u8]) -> Cow<'m, str> {
        if let Ok(text) = simdutf8::basic::from_utf8(bytes) {
            return text.into();
        }
        self.has_bad_bytes.set(true);
        bad_text::mark_text(&bytes[..bytes.len().min(MARKED_BYTES)]).into()
    }

    fn filled<'m>(&self, bytes: &'m [u8]) -> Text<'m> {
        (!bytes.is_empty()).then(|| self.text(bytes))
    }
}

/// Replaces the value by the text, if there is one.
#[inline(always)]
fn set<'m>(value: &mut Value<'m>, text: Text<'m>) {
    if let Some(text) = text {
        *value = Value::Text(text);
    }
}

#[inline(always)]
fn key_and_value(pair: &[u8]) -> Result<(&[u8], &[u8]), Error> {
    let mut parts = [&[][..]; 2];
    Message::KeyValue.walk(pair, |number, payload| {
        parts[number - 1] = payload.bytes;
        Ok(())
    })?;
    Ok(parts.into())
}

/// What follows `key` in `path`, if the path is that key or leads through it.
#[inline(always)]
fn after_key<'p>(path: &'p [u8], key: &[u8]) -> Option<&'p [u8]> {
    let (start, rest) = path.split_at_checked(key.len())?;
    (matches!(rest, [] | [b'.', ..]) && start == key).then_some(rest)
}

#[inline(always)]
fn word(words: &[&'static str], number: i64) -> Text<'static> {
    words.get(usize::try_from(number).ok()?).map(|&word| word.into())
}

/// The first of these times that is set, in Unix seconds.
#[inline(always)]
fn first_time(nanos: [u64; 2]) -> Text<'static> {
    Some(decimal(nanos.into_iter().find(|&it| it > 0)? / 1_000_000, 3).into())
}

/// `digits` with a point before the last `places` of them. `format!` would take longer than reading
/// a whole span does.
#[inline(always)]
fn decimal(digits: u64, places: usize) -> String {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(digits);
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(places));
    let mut text = String::with_capacity(24);
    text.push_str(if whole.is_empty() { "0" } else { whole });
    text.push('.');
    (fraction.len()..places).for_each(|_| text.push('0'));
    text.push_str(fraction);
    text
}
