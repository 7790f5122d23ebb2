//! Decodes an OTLP request.
//!
//! Spans and log records are decoded one at a time, since a whole request of them can take a
//! hundred times its size.

use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::logs::v1::LogRecord;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::Span;

use super::bad_text::{self, Kind};
use super::envelope::{Encoded, Level};
use super::fields::{self, Record};
use crate::ingest::decoding::doubts_as_warnings;
use crate::ingest::diagnostics::{Error, ErrorKind, Position, Warning};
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
        let slices = if self.is_json { memchr::memchr_iter(b',', self.body).count() } else { 0 };
        FILTER_SCRATCH_BYTES + slices * 3 * size_of::<&str>()
    }

    pub(crate) fn decode(self, options: &RecordOptions) -> Result<(Decoded, Vec<Warning>), Error> {
        match self.signal {
            Signal::Logs => {
                self.decode_as::<LogRecord>(["resourceLogs", "scopeLogs", "logRecords"], options)
            }
            Signal::Traces => {
                self.decode_as::<Span>(["resourceSpans", "scopeSpans", "spans"], options)
            }
        }
    }

    fn decode_as<R: Record>(
        self,
        keys: [&'static str; 3],
        options: &RecordOptions,
    ) -> Result<(Decoded, Vec<Warning>), Error> {
        let mut mapper = Mapper::new(options, DefaultFields { item: None, time: Some("time") })?;
        mapper.marks = Marks::Given(DecimalMark::Point);
        let mut builder = BatchBuilder::new(0, 0, options, Position::Index(0));
        builder.limit_time(TIME_LIMIT);
        let mut largest = [0; 3];
        let marked;
        let mut request = Encoded { bytes: self.body, is_json: self.is_json };
        if self.is_json && bad_text::is_in_json(self.body) {
            builder.reserve(bad_text::marked_bytes(self.body))?;
            builder.has_bad_bytes = true;
            marked = bad_text::mark_json(self.body);
            request.bytes = &marked;
        }
        request.open(Level { head: None, list: (1, keys[0]) })?.for_each(|resources| {
            let resources = resources.open(Level { head: Some("resource"), list: (2, keys[1]) })?;
            let resource = resources.head.decode(Kind::Resource, &mut largest[0], &mut builder);
            let (resource, resource_error) = head_or_error::<Resource>(resource)?;
            let inherited = fields::of_resource(&mapper.fields, &resource);
            resources.for_each(|scopes| {
                let scopes = scopes.open(Level { head: Some("scope"), list: (2, keys[2]) })?;
                let scope = scopes.head.decode(Kind::Scope, &mut largest[1], &mut builder);
                let (scope, scope_error) = head_or_error::<InstrumentationScope>(scope)?;
                if let Some(cause) = resource_error.as_ref().or(scope_error.as_ref()) {
                    return scopes.for_each(|_| builder.reject(cause.clone()));
                }
                let shared = fields::shared(&mapper.fields, &scope, &inherited);
                scopes.for_each(|record| {
                    match record.decode::<R>(R::KIND, &mut largest[2], &mut builder) {
                        Ok(record) => {
                            mapper.push(&record.values(&mapper.fields, &shared), &mut builder)
                        }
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

/// A resource or a scope that cannot be read costs only its own records. A lack of memory fails
/// the request, so that it is sent again.
fn head_or_error<M: Default>(decoded: Result<M, Error>) -> Result<(M, Option<Error>), Error> {
    match decoded {
        Ok(head) => Ok((head, None)),
        Err(cause) if cause.kind == ErrorKind::OverBudget => Err(cause),
        Err(cause) => Ok((M::default(), Some(cause))),
    }
}
