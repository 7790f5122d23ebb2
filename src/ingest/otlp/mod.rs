//! OpenTelemetry's logs and traces as records.
//!
//! A span or a log record is decoded only when its turn comes, since a whole request of them
//! can take a hundred times its size.

mod envelope;
mod fields;
mod plain_json;

use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::logs::v1::LogRecord;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::Span;

use self::envelope::{Encoded, Level};
use self::fields::Record;
use super::columns::{Columns, Decoded, TIME_LIMIT};
use super::error::{Error, Position};
use super::number::Decimal;
use super::recipe::{Defaults, Recipe};
use super::record_options::RecordOptions;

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
pub(crate) struct Export<'a> {
    pub(crate) signal: Signal,
    pub(crate) is_json: bool,
    pub(crate) body: &'a [u8],
}

impl Export<'_> {
    /// The memory of decoding it, beyond what the options' grant is asked for.
    pub(crate) fn memory_bound(self) -> usize {
        let slices = if self.is_json { memchr::memchr_iter(b',', self.body).count() } else { 0 };
        super::rules::FILTER_SCRATCH_BYTES + slices * 3 * size_of::<&str>()
    }

    pub(crate) fn decode(self, options: &RecordOptions) -> Result<Decoded, Error> {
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
    ) -> Result<Decoded, Error> {
        let mut recipe = Recipe::new(options, Defaults { item: None, time: Some("time") });
        recipe.decimal = Some(Decimal::Point);
        let mut columns = Columns::new(0, 0, options, Position::Index(0));
        columns.limit_time(TIME_LIMIT);
        let mut largest = [0; 3];
        let request = Encoded { bytes: self.body, is_json: self.is_json };
        request.open(Level { head: None, list: (1, keys[0]) })?.each(|resources| {
            let resources = resources.open(Level { head: Some("resource"), list: (2, keys[1]) })?;
            let resource: Resource = resources.head.decode(&mut largest[0], &mut columns)?;
            let inherited = fields::of_resource(&recipe.fields, &resource);
            resources.each(|scopes| {
                let scopes = scopes.open(Level { head: Some("scope"), list: (2, keys[2]) })?;
                let scope: InstrumentationScope =
                    scopes.head.decode(&mut largest[1], &mut columns)?;
                let shared = fields::shared(&recipe.fields, &scope, &inherited);
                scopes.each(|record| match record.decode::<R>(&mut largest[2], &mut columns) {
                    Ok(record) => {
                        recipe.push(&record.values(&recipe.fields, &shared), &mut columns)
                    }
                    Err(cause) => columns.reject(cause),
                })
            })
        })?;
        columns.finish()
    }
}
