//! The JSON replies of the routes that take events.

use serde::Serialize;

use super::report::Report;
use crate::ingest::{self, Position, Reason, Warning};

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
        let Report { mut skips, are_skips_expected, detector, delivery, .. } = report;
        skips.first.take_if(|_| are_skips_expected);
        let mut warnings: Vec<_> = delivery.warnings.iter().map(ToString::to_string).collect();
        warnings.extend(skips.summary().map(String::from));
        if let Some(detector) = detector {
            let mut findings = detector.findings();
            findings
                .retain(|it| delivery.has_event_clock || !matches!(it, Warning::UnreadTime { .. }));
            warnings.extend(findings.iter().map(|it| it.diagnostic().to_string()));
        }
        Self {
            accepted: delivery.accepted as u32,
            skipped,
            late: delivery.late as u32,
            duplicate: delivery.is_duplicate(),
            refused: delivery.rejecting_sketches,
            warnings,
            first_skipped: skips.first.map(|first| (*first).into()),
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
            skips: Skips::of(1, ingest::Error::of_record(Reason::Malformed, "cut off")),
            are_skips_expected: false,
            detector: None,
            delivery: Delivery::of_one(written),
        });
        assert_eq!(reply.warnings, ["Late.", "Skipped 1 malformed. The first was cut off."]);
    }
}
