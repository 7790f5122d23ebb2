//! The reply to an OTLP export.

use prost::Message;
use serde_json::json;

use super::report::Report;
use crate::ingest::otlp::Signal;

/// `ExportLogsServiceResponse` and `ExportTraceServiceResponse`, which are alike in protobuf.
#[derive(Message)]
pub(crate) struct OtlpReply {
    #[prost(message, optional, tag = "1")]
    partial_success: Option<PartialSuccess>,
}

#[derive(Message)]
struct PartialSuccess {
    #[prost(int64, tag = "1")]
    rejected: i64,
    #[prost(string, tag = "2")]
    error_message: String,
}

impl From<Report> for OtlpReply {
    fn from(report: Report) -> Self {
        let delivery = &report.delivery;
        let message = report
            .first_skip()
            .or_else(|| delivery.warnings.first().map(ToString::to_string))
            .or_else(|| (delivery.late > 0).then(|| "some were too late for their window".into()));
        // OTLP counts records, and a record makes at most one event for each count. So at least as
        // many records were affected as the worst count lost events.
        let lost = delivery.lost_by_count.iter().max().unwrap_or(&0);
        let rejected = report.records.min(report.skips.total() + lost) as i64;
        Self {
            partial_success: message
                .map(|error_message| PartialSuccess { rejected, error_message }),
        }
    }
}

impl OtlpReply {
    pub(crate) fn to_json(&self, signal: Signal) -> serde_json::Value {
        let Some(PartialSuccess { rejected, error_message }) = &self.partial_success else {
            return json!({});
        };
        let key = match signal {
            Signal::Logs => "rejectedLogRecords",
            Signal::Traces => "rejectedSpans",
        };
        json!({"partialSuccess": {key: rejected.to_string(), "errorMessage": error_message}})
    }
}
