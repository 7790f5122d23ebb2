//! The messages of OTLP 1.x, as far as they hold a record's fields, and a walk over their protobuf.

use std::fmt;

use crate::ingest::diagnostics::Error;
use crate::ingest::formats::protobuf::varint;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Message {
    /// A request, or the records of one resource or scope.
    Envelope,
    Resource,
    Scope,
    Span,
    Status,
    LogRecord,
    KeyValue,
    AnyValue,
    Array,
    KeyValueList,
}

/// What a field holds.
#[derive(Clone, Copy)]
pub(super) enum Content {
    Text,
    Bool,
    Integer,
    Nanos,
    Double,
    One(Message),
    Many(Message),
    /// The field is never read, and has this wire type.
    Unread(u8),
    /// No field has this number.
    Reserved,
}

/// The most fields that [`Message::fields`] lists for one message.
pub(super) const MAX_FIELDS: usize = 15;

pub(super) const VARINT: u8 = 0;
pub(super) const FIXED_64: u8 = 1;
pub(super) const BYTES: u8 = 2;
const FIXED_32: u8 = 5;

impl Content {
    const fn wire_type(self) -> Option<u8> {
        match self {
            Self::Bool | Self::Integer => Some(VARINT),
            Self::Nanos | Self::Double => Some(FIXED_64),
            Self::Text | Self::One(_) | Self::Many(_) => Some(BYTES),
            Self::Unread(wire_type) => Some(wire_type),
            Self::Reserved => None,
        }
    }
}

/// The wire type of each message's fields, which is quicker to look up than to work out.
static WIRE_TYPES: [[Option<u8>; MAX_FIELDS]; 10] = {
    use Message::*;
    let all = [
        Envelope,
        Resource,
        Scope,
        Span,
        Status,
        LogRecord,
        KeyValue,
        AnyValue,
        Array,
        KeyValueList,
    ];
    let (mut types, mut at) = ([[None; _]; _], 0);
    while at < all.len() {
        let (message, mut index) = (all[at], 0);
        while index < message.fields().len() {
            types[message as usize][index] = message.fields()[index].1.wire_type();
            index += 1;
        }
        at += 1;
    }
    types
};

/// The numbers of the fields that are read, by their message.
pub(super) mod field {
    pub(crate) const RESOURCE_ATTRIBUTES: usize = 1;
    pub(crate) const SCOPE_NAME: usize = 1;
    pub(crate) const SCOPE_ATTRIBUTES: usize = 3;
    pub(crate) const SPAN_NAME: usize = 5;
    pub(crate) const SPAN_KIND: usize = 6;
    pub(crate) const SPAN_START_TIME: usize = 7;
    pub(crate) const SPAN_END_TIME: usize = 8;
    pub(crate) const SPAN_ATTRIBUTES: usize = 9;
    pub(crate) const SPAN_STATUS: usize = 15;
    pub(crate) const STATUS_MESSAGE: usize = 2;
    pub(crate) const LOG_TIME: usize = 1;
    pub(crate) const LOG_SEVERITY_NUMBER: usize = 2;
    pub(crate) const LOG_SEVERITY_TEXT: usize = 3;
    pub(crate) const LOG_BODY: usize = 5;
    pub(crate) const LOG_ATTRIBUTES: usize = 6;
    pub(crate) const LOG_OBSERVED_TIME: usize = 11;
    pub(crate) const LOG_EVENT_NAME: usize = 12;
    pub(crate) const VALUE_STRING: usize = 1;
    pub(crate) const VALUE_BOOL: usize = 2;
    pub(crate) const VALUE_INT: usize = 3;
    pub(crate) const VALUE_DOUBLE: usize = 4;
    pub(crate) const VALUE_ARRAY: usize = 5;
    pub(crate) const VALUE_KVLIST: usize = 6;
}

/// A field's value on the wire. Of `number` and `bytes`, the one that it lacks is 0 or empty.
#[derive(Clone, Copy, Default)]
pub(super) struct Payload<'a> {
    pub(super) number: u64,
    pub(super) bytes: &'a [u8],
}

impl Message {
    /// Each field's key in JSON and its content, in the order of their numbers from 1.
    pub(super) const fn fields(self) -> &'static [(&'static str, Content)] {
        use Content::*;
        const ATTRIBUTES: (&str, Content) = ("attributes", Many(Message::KeyValue));
        match self {
            Self::Envelope => &[],
            Self::Resource => &[ATTRIBUTES],
            Self::Scope => &[("name", Text), ("version", Unread(BYTES)), ATTRIBUTES],
            Self::Span => &[
                ("traceId", Unread(BYTES)),
                ("spanId", Unread(BYTES)),
                ("traceState", Unread(BYTES)),
                ("parentSpanId", Unread(BYTES)),
                ("name", Text),
                ("kind", Integer),
                ("startTimeUnixNano", Nanos),
                ("endTimeUnixNano", Nanos),
                ATTRIBUTES,
                ("droppedAttributesCount", Unread(VARINT)),
                ("events", Unread(BYTES)),
                ("droppedEventsCount", Unread(VARINT)),
                ("links", Unread(BYTES)),
                ("droppedLinksCount", Unread(VARINT)),
                ("status", One(Self::Status)),
            ],
            Self::Status => &[("", Reserved), ("message", Text), ("code", Integer)],
            Self::LogRecord => &[
                ("timeUnixNano", Nanos),
                ("severityNumber", Integer),
                ("severityText", Text),
                ("", Reserved),
                ("body", One(Self::AnyValue)),
                ATTRIBUTES,
                ("droppedAttributesCount", Unread(VARINT)),
                ("flags", Unread(FIXED_32)),
                ("traceId", Unread(BYTES)),
                ("spanId", Unread(BYTES)),
                ("observedTimeUnixNano", Nanos),
                ("eventName", Text),
            ],
            Self::KeyValue => &[("key", Text), ("value", One(Self::AnyValue))],
            Self::AnyValue => &[
                ("stringValue", Text),
                ("boolValue", Bool),
                ("intValue", Integer),
                ("doubleValue", Double),
                ("arrayValue", One(Self::Array)),
                ("kvlistValue", One(Self::KeyValueList)),
                ("bytesValue", Unread(BYTES)),
            ],
            Self::Array => &[("values", Many(Self::AnyValue))],
            Self::KeyValueList => &[("values", Many(Self::KeyValue))],
        }
    }

    /// Visits the number and the payload of each field. A wrong wire type is an error, since it
    /// shows that this is another message, such as a log record in place of a span.
    #[inline(always)]
    pub(super) fn walk<'a>(
        self,
        mut bytes: &'a [u8],
        mut visit: impl FnMut(usize, Payload<'a>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        while !bytes.is_empty() {
            let Some((number, wire_type, payload)) = next_field(&mut bytes) else {
                return Err(malformed("a message is cut short, or is not protobuf"));
            };
            let known = WIRE_TYPES[self as usize].get(number - 1).copied().flatten();
            if known.is_some_and(|known| known != wire_type) {
                return Err(malformed(format_args!(
                    "field {number} of a {self:?} has another type"
                )));
            }
            // An envelope's other fields are unknown, whatever their numbers.
            if known.is_some() || (self == Self::Envelope && wire_type == BYTES) {
                visit(number, payload)?;
            }
        }
        Ok(())
    }
}

#[inline(always)]
fn next_field<'a>(bytes: &mut &'a [u8]) -> Option<(usize, u8, Payload<'a>)> {
    let key = u32::try_from(varint(bytes)?).ok().filter(|&key| key >= 8)?;
    let (wire_type, mut payload) = (key as u8 & 7, Payload::default());
    match wire_type {
        BYTES => {
            let length = usize::try_from(varint(bytes)?).ok()?;
            payload.bytes = bytes.split_off(..length)?;
        }
        VARINT => payload.number = varint(bytes)?,
        FIXED_64 => payload.number = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?),
        FIXED_32 => _ = bytes.split_off(..4)?,
        _ => return None,
    }
    Some((key as usize >> 3, wire_type, payload))
}

#[cold]
pub(super) fn malformed(cause: impl fmt::Display) -> Error {
    let cause: String = cause.to_string().chars().take(200).collect();
    Error::invalid(format!("this is not OTLP: {cause}"))
}
