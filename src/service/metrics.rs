//! The metrics that are counted as requests go by.

use std::time::Instant;

use prometheus::proto::MetricFamily;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGauge, Opts, Registry};

use super::Operation;
use crate::error::{Code, Error};

const LATENCY_BUCKETS: [f64; 12] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0];

pub(crate) struct Metrics {
    registry: Registry,
    requests: IntCounterVec,
    latency: HistogramVec,
    refusals: IntCounterVec,
    pub(crate) connections: IntGauge,
}

impl Metrics {
    pub(super) fn new() -> prometheus::Result<Self> {
        let requests = Opts::new("topkd_requests_total", "Requests answered.");
        let latency = HistogramOpts::new(
            "topkd_request_duration_seconds",
            "Time from a request's head to its answer.",
        );
        let refusals = Opts::new("topkd_refusals_total", "Requests refused, by error code.");
        let metrics = Self {
            registry: Registry::new(),
            requests: IntCounterVec::new(requests, &["protocol", "operation", "outcome"])?,
            latency: HistogramVec::new(latency.buckets(LATENCY_BUCKETS.into()), &["operation"])?,
            refusals: IntCounterVec::new(refusals, &["code"])?,
            connections: IntGauge::new("topkd_connections", "Open client connections.")?,
        };
        metrics.registry.register(Box::new(metrics.requests.clone()))?;
        metrics.registry.register(Box::new(metrics.latency.clone()))?;
        metrics.registry.register(Box::new(metrics.refusals.clone()))?;
        metrics.registry.register(Box::new(metrics.connections.clone()))?;
        // An alert on `increase` misses the first refusal of a series that starts at 1.
        for code in Code::ALL {
            metrics.refusals.with_label_values(&[code.name()]);
        }
        Ok(metrics)
    }

    pub(crate) fn answered(
        &self,
        protocol: &str,
        operation: Operation,
        started: Instant,
        error: Option<&Error>,
    ) {
        let (operation, seconds) = (operation.name(), started.elapsed().as_secs_f64());
        let outcome = match error {
            None => "ok",
            Some(error) if error.code.http_status() < 500 => "client_error",
            Some(_) => "server_error",
        };
        self.requests.with_label_values(&[protocol, operation, outcome]).inc();
        self.latency.with_label_values(&[operation]).observe(seconds);
        tracing::debug!(
            protocol,
            operation,
            outcome,
            seconds,
            code = error.map(|error| error.code.name()),
            "answered"
        );
        error.inspect(|error| self.refused(error));
    }

    pub(crate) fn refused(&self, error: &Error) {
        self.refusals.with_label_values(&[error.code.name()]).inc();
    }

    pub(super) fn gather(&self) -> Vec<MetricFamily> {
        self.registry.gather()
    }
}
