//! What a feed did, as OTLP tells it.

use opentelemetry_proto::tonic::collector::logs::v1::{
    ExportLogsPartialSuccess, ExportLogsServiceResponse,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTracePartialSuccess, ExportTraceServiceResponse,
};
use prost::Message;

use super::Fed;
use crate::ingest::otlp::Signal;

impl Fed {
    /// The records rejected, and why; `None` if there is nothing to say.
    pub(crate) fn partial_success(&self) -> Option<(i64, String)> {
        let message = self.cause.clone().or(self.warnings.first().cloned());
        let message =
            message.or((self.late > 0).then(|| "some were too late for their window".into()))?;
        Some((self.rejected as i64, message))
    }

    pub(crate) fn otlp_response(&self, signal: Signal) -> Vec<u8> {
        let partial = self.partial_success();
        match signal {
            Signal::Logs => ExportLogsServiceResponse {
                partial_success: partial.map(|(rejected_log_records, error_message)| {
                    ExportLogsPartialSuccess { rejected_log_records, error_message }
                }),
            }
            .encode_to_vec(),
            Signal::Traces => ExportTraceServiceResponse {
                partial_success: partial.map(|(rejected_spans, error_message)| {
                    ExportTracePartialSuccess { rejected_spans, error_message }
                }),
            }
            .encode_to_vec(),
        }
    }
}
