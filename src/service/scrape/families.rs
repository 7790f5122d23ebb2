//! Builds metric families sample by sample.

use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

pub(super) struct Families(pub(super) Vec<MetricFamily>);

impl Families {
    /// Starts a family. By Prometheus's convention, a name that ends in `_total` is a counter's.
    pub(super) fn family(&mut self, name: &str, help: &str) -> &mut Self {
        let mut family = MetricFamily::default();
        family.set_name(name.into());
        family.set_help(help.into());
        family.set_field_type(if name.ends_with("_total") {
            MetricType::COUNTER
        } else {
            MetricType::GAUGE
        });
        self.0.push(family);
        self
    }

    pub(super) fn sample(&mut self, labels: &[(&str, &str)], value: f64) -> &mut Self {
        let Some(family) = self.0.last_mut() else { return self };
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        let mut metric = Metric::from_label(labels.iter().map(pair).collect());
        if family.get_field_type() == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        family.mut_metric().push(metric);
        self
    }

    pub(super) fn sample_if(&mut self, labels: &[(&str, &str)], value: Option<f64>) {
        if let Some(value) = value {
            self.sample(labels, value);
        }
    }

    /// Adds a family that has one sample and no labels.
    pub(super) fn single(&mut self, name: &str, help: &str, value: f64) {
        self.family(name, help).sample(&[], value);
    }
}
