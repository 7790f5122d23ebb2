//! The outer levels of an OTLP request. Each has a list of children, and may have a head that they
//! share: a resource or a scope. Both stay encoded until they are needed.

use std::fmt;

use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::json;
use super::schema::{Message, malformed};
use crate::ingest::diagnostics::Error;

pub(super) const MAX_MESSAGE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub(super) struct Encoded<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) is_json: bool,
}

/// Where a level keeps its parts: the JSON key of the head, which is protobuf field 1, and the
/// field number and JSON key of the list.
#[derive(Clone, Copy)]
pub(super) struct Level {
    pub(super) head: Option<&'static str>,
    pub(super) list: (usize, &'static str),
}

pub(super) struct Opened<'a> {
    pub(super) head: Encoded<'a>,
    list: List<'a>,
}

enum List<'a> {
    Json(Vec<&'a RawValue>),
    Protobuf(&'a [u8], usize),
}

impl<'a> Encoded<'a> {
    pub(super) fn open(self, level: Level) -> Result<Opened<'a>, Error> {
        if self.is_json {
            let mut json = serde_json::Deserializer::from_slice(self.bytes);
            return json
                .deserialize_map(level)
                .and_then(|opened| json.end().map(|()| opened))
                .map_err(malformed);
        }
        let mut head = Self { bytes: &[], ..self };
        if level.head.is_some() {
            Message::Envelope.walk(self.bytes, |number, payload| {
                head.bytes = if number == 1 { payload.bytes } else { head.bytes };
                Ok(())
            })?;
        }
        Ok(Opened { head, list: List::Protobuf(self.bytes, level.list.0) })
    }

    /// The message as protobuf. JSON is rewritten into the `buffer`.
    #[inline(always)]
    pub(super) fn protobuf<'b>(
        self,
        message: Message,
        buffer: &'b mut Vec<u8>,
    ) -> Result<&'b [u8], Error>
    where
        'a: 'b,
    {
        if self.bytes.len() > MAX_MESSAGE_BYTES {
            return Err(Error::invalid("a span, a log record or a resource is larger than 1 MiB"));
        }
        if !self.is_json || self.bytes.is_empty() {
            return Ok(self.bytes);
        }
        let text = simdutf8::basic::from_utf8(self.bytes).map_err(malformed)?;
        json::to_protobuf(text, message, buffer).map(|()| &buffer[..])
    }
}

impl<'a> Opened<'a> {
    pub(super) fn for_each(
        &self,
        mut visit: impl FnMut(Encoded<'a>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        match self.list {
            List::Json(ref list) => list
                .iter()
                .try_for_each(|it| visit(Encoded { bytes: it.get().as_bytes(), is_json: true })),
            List::Protobuf(bytes, list) => Message::Envelope.walk(bytes, |number, payload| {
                let child = Encoded { bytes: payload.bytes, is_json: false };
                if number == list { visit(child) } else { Ok(()) }
            }),
        }
    }
}

impl<'de> Visitor<'de> for Level {
    type Value = Opened<'de>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "an object with {}", self.list.1)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Opened<'de>, A::Error> {
        let (mut head, mut list) = (None::<&RawValue>, None);
        let mut has_other_signal = false;
        while let Some(key) = map.next_key::<String>()? {
            if key == self.list.1 {
                list = map.next_value()?;
            } else if Some(&*key) == self.head {
                head = map.next_value()?;
            } else if key.replace('_', "").eq_ignore_ascii_case(self.list.1) {
                // Ignoring a misspelt list like any unknown key would silently lose every record.
                return Err(serde::de::Error::custom(format_args!(
                    "write {key} as {}",
                    self.list.1
                )));
            } else {
                has_other_signal |= ["resourceLogs", "resourceSpans"].contains(&&*key);
                map.next_value::<IgnoredAny>()?;
            }
        }
        if has_other_signal && list.is_none() {
            return Err(serde::de::Error::custom("send logs to /v1/logs, and spans to /v1/traces"));
        }
        let head = Encoded { bytes: head.map_or("", RawValue::get).as_bytes(), is_json: true };
        Ok(Opened { head, list: List::Json(list.unwrap_or_default()) })
    }
}
