//! OpenTelemetry's logs and traces as records. A message is read where it lies, and only as far as
//! the fields that a feed names require.
//!
//! - `request`: decodes a request, one record at a time.
//! - `fields`: the fields of a span or a log record.
//! - `envelope`: the outer levels of a request.
//! - `json`: rewrites a message from JSON to protobuf.
//! - `schema`: the messages of OTLP, and a walk over their fields.
//! - `bad_text`: marks the bytes that are not text.

mod bad_text;
mod envelope;
mod fields;
mod json;
mod request;
mod schema;
#[cfg(test)]
mod tests;

pub(crate) use self::request::{ExportRequest, Signal};
