//! Decodes an OTLP request, one span or log record at a time.

use super::envelope::{Encoded, Level, MAX_MESSAGE_BYTES};
use super::fields::{FIELD_BYTES, FieldReader};
use super::schema::Message;
use super::{bad_text, json};
use crate::ingest::decoding::doubts_as_warnings;
use crate::ingest::diagnostics::{Error, Position, Warning};
use crate::ingest::mapping::{BatchBuilder, Decoded, DefaultFields, Mapper, TIME_LIMIT};
use crate::ingest::options::RecordOptions;
use crate::ingest::rules::FILTER_SCRATCH_BYTES;
use crate::ingest::values::{DecimalMark, Marks};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Signal {
    Logs,
    Traces,
}

impl Signal {
    pub(crate) fn feed(self) -> &'static str {
        match self {
            Self::Logs => "otlp.logs",
            Self::Traces => "otlp.traces",
        }
    }
}

/// A request, in one of OTLP's two encodings.
#[derive(Clone, Copy)]
pub(crate) struct ExportRequest<'a> {
    pub(crate) signal: Signal,
    pub(crate) is_json: bool,
    pub(crate) body: &'a [u8],
}

impl ExportRequest<'_> {
    /// The memory that decoding takes, beyond what it asks the options' reserver for.
    pub(crate) fn memory_bound(self) -> usize {
        if !self.is_json {
            return FILTER_SCRATCH_BYTES;
        }
        let slices = memchr::memchr_iter(b',', self.body).count();
        // A resource, a scope and a record are held as protobuf, and one string without its escapes.
        let rewritten = (json::MAX_GROWTH + 1) * self.body.len().min(3 * MAX_MESSAGE_BYTES);
        FILTER_SCRATCH_BYTES + slices * 3 * size_of::<&str>() + rewritten
    }

    pub(crate) fn decode(self, options: &RecordOptions) -> Result<(Decoded, Vec<Warning>), Error> {
        let (kind, keys) = match self.signal {
            Signal::Logs => (Message::LogRecord, ["resourceLogs", "scopeLogs", "logRecords"]),
            Signal::Traces => (Message::Span, ["resourceSpans", "scopeSpans", "spans"]),
        };
        let mut mapper = Mapper::new(options, DefaultFields { item: None, time: Some("time") })?;
        mapper.marks = Marks::Given(DecimalMark::Point);
        let mut builder = BatchBuilder::new(0, 0, options, Position::Index(0));
        builder.limit_time(TIME_LIMIT);
        let marked;
        let mut request = Encoded { bytes: self.body, is_json: self.is_json };
        if self.is_json && bad_text::is_in_json(self.body) {
            builder.reserve(bad_text::marked_bytes(self.body))?;
            builder.has_bad_bytes = true;
            marked = bad_text::mark_json(self.body);
            request.bytes = &marked;
        }
        let reader = FieldReader::new(&mapper.fields);
        let [mut resource_buffer, mut scope_buffer, mut record_buffer] = [const { Vec::new() }; 3];
        request.open(Level { head: None, list: (1, keys[0]) })?.for_each(|resources| {
            let resources = resources.open(Level { head: Some("resource"), list: (2, keys[1]) })?;
            let of_resource = (resources.head.protobuf(Message::Resource, &mut resource_buffer))
                .and_then(|bytes| reader.read(Message::Resource, bytes, &[]));
            resources.for_each(|scopes| {
                let scopes = scopes.open(Level { head: Some("scope"), list: (2, keys[2]) })?;
                let shared = of_resource.as_ref().map_err(Error::clone).and_then(|inherited| {
                    let bytes = scopes.head.protobuf(Message::Scope, &mut scope_buffer)?;
                    reader.read(Message::Scope, bytes, inherited)
                });
                // A resource or a scope that cannot be read costs only its own records.
                let shared = match shared {
                    Ok(shared) => shared,
                    Err(cause) => return scopes.for_each(|_| builder.reject(cause.clone())),
                };
                scopes.for_each(|record| {
                    let values = (record.protobuf(kind, &mut record_buffer))
                        .and_then(|bytes| reader.read(kind, bytes, &shared));
                    if reader.has_bad_bytes.get() && !builder.has_bad_bytes {
                        builder.has_bad_bytes = true;
                        builder.reserve(FIELD_BYTES * mapper.fields.len())?;
                    }
                    match values {
                        Ok(values) => mapper.push(&values, &mut builder),
                        Err(cause) => builder.reject(cause),
                    }
                })
            })
        })?;
        let decoded = builder.finish()?;
        let warnings = doubts_as_warnings(&decoded.doubts, &mapper.fields, options, |_| None);
        Ok((decoded, warnings))
    }
}
