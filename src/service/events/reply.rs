//! The replies of the routes that take events, each made from a report.

use prost::Message;
use serde::Serialize;
use serde_json::json;

use super::report::Report;
use crate::ingest::otlp::Signal;
use crate::ingest::{self, Position, Reason};

/// What a batch did. A retry gets the same numbers.
#[derive(Debug, Serialize, utoipa::ToSchema)]
#[schema(as = Outcome)]
pub(crate) struct Acknowledgement {
    /// Entries applied.
    pub(crate) accepted: u32,
    /// Records that could not be counted, and were left out.
    pub(crate) skipped: u32,
    /// Entries older than the window's span, which were not applied.
    pub(crate) late: u32,
    /// Whether this key or sequence was seen before, so that nothing was applied now.
    pub(crate) duplicate: bool,
    /// On `/v1/events`: the sketches that took none of their entries. Absent when there are none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    refused: Vec<String>,
    /// What the sender should know beyond the numbers. Absent when there is nothing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
    /// The first skipped record, for programs. Present when a warning tells of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    first_skipped: Option<SkippedRecord>,
    #[serde(skip)]
    pub(crate) generation: Option<u64>,
}

/// Where a record was in the body, and why it was skipped.
#[derive(Debug, Serialize, utoipa::ToSchema)]
struct SkippedRecord {
    /// Its place in an array or a protobuf batch, from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    index: Option<usize>,
    /// Its line, from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<usize>,
    /// The `reason` under which `topkd_records_skipped_total` counts it.
    reason: &'static str,
    /// The cause and the remedy.
    detail: String,
}

impl From<ingest::Error> for SkippedRecord {
    fn from(error: ingest::Error) -> Self {
        let (index, line) = match error.position {
            Some(Position::Index(index)) => (Some(index), None),
            Some(Position::Line(line)) => (None, Some(line)),
            None => (None, None),
        };
        let reason = error.reason.unwrap_or(Reason::Malformed).label();
        Self { index, line, reason, detail: error.detail.into() }
    }
}

impl From<Report> for Acknowledgement {
    fn from(report: Report) -> Self {
        let skipped = report.skipped() as u32;
        let Report { mut skips, are_skips_expected, mut input_warnings, delivery, .. } = report;
        skips.first.take_if(|_| are_skips_expected);
        let mut warnings: Vec<_> = delivery.warnings.iter().map(ToString::to_string).collect();
        warnings.extend(skips.summary().map(String::from));
        if !delivery.has_event_clock {
            input_warnings.retain(|it| !it.needs_event_clock());
        }
        warnings.extend(input_warnings.iter().map(|it| it.diagnostic().to_string()));
        Self {
            accepted: delivery.accepted as u32,
            skipped,
            late: delivery.late as u32,
            duplicate: delivery.is_duplicate(),
            refused: delivery.rejecting_sketches,
            warnings,
            first_skipped: skips.first.map(|first| (*first).into()),
            generation: delivery.generation,
        }
    }
}

/// What a feed did with some records. A retry gets the same numbers.
#[derive(Debug, Serialize, utoipa::ToSchema)]
#[schema(as = Fed)]
pub(crate) struct FeedReply {
    /// Records read, skipped ones included.
    pub(crate) records: u64,
    /// Events applied, over all the counts.
    pub(crate) events: u64,
    /// Records that were bad for one count or more, and events that a sketch would not take.
    pub(crate) skipped: u64,
    /// Events older than their window's span, which were not applied.
    pub(crate) late: u64,
    /// Whether every sketch had seen this request before, so that nothing was applied now.
    pub(crate) duplicate: bool,
    /// What the sender should know beyond the numbers. Absent when there is nothing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
}

impl From<Report> for FeedReply {
    fn from(report: Report) -> Self {
        let delivery = &report.delivery;
        let mut warnings: Vec<_> = delivery.warnings.iter().map(ToString::to_string).collect();
        if delivery.accepted + delivery.late == 0 && warnings.is_empty() {
            warnings.extend(report.first_skip().map(|why| format!("Nothing was counted: {why}")));
        }
        warnings.extend(report.doubts().map(|it| it.diagnostic().to_string()));
        Self {
            records: report.records,
            events: delivery.accepted,
            skipped: report.skipped(),
            late: delivery.late,
            duplicate: delivery.is_duplicate(),
            warnings,
        }
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ingest::Skips;
    use crate::registry::Written;
    use crate::service::events::report::Delivery;

    #[test]
    fn a_sketchs_warnings_come_before_the_one_about_skips() {
        let written = Written { warnings: vec!["Late.".into()], ..Written::default() };
        let reply = Acknowledgement::from(Report {
            records: 1,
            has_fields: false,
            skips: Skips::of(1, ingest::Error::of_record(Reason::Malformed, "cut off")),
            are_skips_expected: false,
            input_warnings: Vec::new(),
            delivery: Delivery::of_one(written),
        });
        assert_eq!(reply.warnings, ["Late.", "Skipped 1 malformed. The first was cut off."]);
    }
}
