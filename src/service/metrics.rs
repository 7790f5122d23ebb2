//! The metrics that are counted as requests go by.

use std::time::Instant;

use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
};

use super::access::Operation;
use crate::error::{Code, Error};
use crate::ingest::{Doubt, Reason, Skips, Warning, quote};
use crate::limits::Throttle;

const LATENCY_BUCKETS: [f64; 12] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0];

pub(crate) struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    latency: HistogramVec,
    rejections: IntCounterVec,
    rejected_batches: IntCounterVec,
    rejected_batches_log: Throttle,
    skipped_records: IntCounterVec,
    skipped_records_log: Throttle,
    doubtful_values: IntCounterVec,
    doubtful_values_log: Throttle,
    late_events: IntCounter,
    late_events_log: Throttle,
    pub(crate) discarded_otlp_metrics: IntCounter,
    pub(super) wait_evaluations: IntCounter,
    pub(crate) connections: IntGauge,
    pub(crate) last_reload_succeeded: IntGauge,
}

fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    metric: C,
) -> prometheus::Result<C> {
    registry.register(Box::new(metric.clone())).map(|()| metric)
}

impl Metrics {
    pub(super) fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let counters = |name, help, labels: &[&str]| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), labels)?)
        };
        let gauge = |name, help| register(&registry, IntGauge::new(name, help)?);
        let latency = HistogramOpts::new(
            "topkd_request_duration_seconds",
            "Time from a request's head to its answer.",
        );
        let late_events = IntCounter::new(
            "topkd_events_late_total",
            "Events that were too late for their window.",
        )?;
        let discarded_otlp_metrics = IntCounter::new(
            "topkd_otlp_metrics_discarded_total",
            "Exports of OpenTelemetry metrics, which are accepted and discarded.",
        )?;
        let wait_evaluations = IntCounter::new(
            "topkd_wait_evaluations_total",
            "Evaluations of the questions that requests wait on.",
        )?;
        let metrics = Self {
            requests: counters(
                "topkd_requests_total",
                "Requests answered.",
                &["protocol", "operation", "outcome"],
            )?,
            latency: register(
                &registry,
                HistogramVec::new(latency.buckets(LATENCY_BUCKETS.into()), &["operation"])?,
            )?,
            rejections: counters(
                "topkd_refusals_total",
                "Requests refused, by error code.",
                &["code"],
            )?,
            rejected_batches: counters(
                "topkd_batches_refused_total",
                "Batches of events refused, by error code.",
                &["code"],
            )?,
            rejected_batches_log: Throttle::default(),
            skipped_records: counters(
                "topkd_records_skipped_total",
                "Records that could not be counted, by reason.",
                &["reason"],
            )?,
            skipped_records_log: Throttle::default(),
            doubtful_values: counters(
                "topkd_doubtful_values_total",
                "Values of named fields that drew a warning, by reason.",
                &["reason"],
            )?,
            doubtful_values_log: Throttle::default(),
            late_events: register(&registry, late_events)?,
            late_events_log: Throttle::default(),
            discarded_otlp_metrics: register(&registry, discarded_otlp_metrics)?,
            wait_evaluations: register(&registry, wait_evaluations)?,
            connections: gauge("topkd_connections", "Open client connections.")?,
            last_reload_succeeded: gauge(
                "topkd_config_last_reload_successful",
                "0 if the last SIGHUP found a bad configuration.",
            )?,
            registry,
        };
        metrics.last_reload_succeeded.set(1);
        // An alert on `increase` would miss a series that first appears with the value 1.
        for code in Code::ALL {
            metrics.rejections.with_label_values(&[code.name()]);
            metrics.rejected_batches.with_label_values(&[code.name()]);
        }
        for reason in Reason::ALL {
            metrics.skipped_records.with_label_values(&[reason.label()]);
        }
        for reason in Doubt::LABELS {
            metrics.doubtful_values.with_label_values(&[reason]);
        }
        Ok(metrics)
    }

    /// A request that has waited on purpose has no `started`, and is left out of the latencies.
    pub(crate) fn count_request(
        &self,
        protocol: &str,
        operation: Operation,
        sketch: &str,
        started: Option<Instant>,
        error: Option<&Error>,
    ) {
        if let Some(error) = error.filter(|_| operation.takes_events()) {
            self.count_rejected_batch(sketch, error);
        }
        let operation = operation.name();
        let seconds = started.map(|started| started.elapsed().as_secs_f64());
        let outcome = match error {
            None => "ok",
            Some(error) if error.code.http_status() < 500 => "client_error",
            Some(_) => "server_error",
        };
        self.requests.with_label_values(&[protocol, operation, outcome]).inc();
        if let Some(seconds) = seconds {
            self.latency.with_label_values(&[operation]).observe(seconds);
        }
        tracing::debug!(
            protocol,
            operation,
            outcome,
            seconds,
            code = error.map(|error| error.code.name()),
            "answered"
        );
        if let Some(error) = error {
            self.count_rejection(error);
        }
    }

    /// Rejected batches are also logged, since their sender may drop them and tell no one.
    pub(crate) fn count_rejected_batch(&self, sketch: &str, error: &Error) {
        let code = error.code.name();
        self.rejected_batches.with_label_values(&[code]).inc();
        if let Some(more) = self.rejected_batches_log.try_log() {
            let sketch = quote(sketch);
            tracing::warn!(%sketch, code, detail = ?error.detail, more, "a batch was refused");
        }
    }

    /// `to` names the sketch, the feed or the route that the records were sent to.
    pub(super) fn count_skips(&self, to: &str, skips: &Skips) {
        let Some(first) = &skips.first else { return };
        for (reason, records) in skips.counts() {
            self.skipped_records.with_label_values(&[reason.label()]).inc_by(records);
        }
        if let Some(more) = self.skipped_records_log.try_log() {
            tracing::warn!(to, records = skips.total(), first = ?first.to_string(), more, "records were skipped");
        }
    }

    pub(super) fn count_doubts(&self, to: &str, warnings: &[Warning]) {
        for warning in warnings {
            let Some((doubt, _, values)) = warning.doubted_values() else { continue };
            self.doubtful_values.with_label_values(&[doubt.label()]).inc_by(values);
            if let Some(more) = self.doubtful_values_log.try_log() {
                let first = warning.diagnostic().to_string();
                tracing::warn!(to, values, ?first, more, "records may have been misread");
            }
        }
    }

    pub(super) fn count_late_events(&self, sketch: &str, events: u32) {
        self.late_events.inc_by(events.into());
        if let Some(more) = self.late_events_log.try_log() {
            tracing::warn!(
                sketch,
                events,
                more,
                "events were too late for their window, and were not counted"
            );
        }
    }

    pub(crate) fn count_rejection(&self, error: &Error) {
        self.rejections.with_label_values(&[error.cause.unwrap_or(error.code).name()]).inc();
    }

    pub(super) fn gather(&self) -> Vec<MetricFamily> {
        self.registry.gather()
    }
}
