//! Puts the metrics page together, within the memory budget.

use bytes::Bytes;
use prometheus::{Encoder, TextEncoder};

use super::families::Families;
use super::{feeds, server, sketches};
use crate::error::{Code, Error, Result};
use crate::limits::{Pool, ReservedBuffer, blocking};
use crate::registry::{SeriesReadings, SharedSeries};
use crate::service::caller::Caller;

/// The memory of one sample with its labels, before it is encoded as text.
const SAMPLE_BYTES: usize = 400;

impl Caller {
    /// The page in Prometheus's text format, with the sketches that the caller may see.
    pub(crate) async fn scrape(&self) -> Result<Bytes> {
        let service = &self.service;
        let mut families = Families(service.metrics.gather());
        server::add(&mut families, service);
        feeds::add(&mut families, &self.feeds());
        let is_visible = |name: &str| self.permissions.covers(name);
        server::add_quotas(&mut families, &service.budget, is_visible);
        let mut readings = Vec::new();
        for registry in service.backend.registries() {
            readings.push(registry.start_readings(is_visible).await);
        }
        let deadline = SeriesReadings::deadline();
        let mut series = Vec::new();
        for readings in readings {
            series.extend(readings.finish(deadline).await);
        }
        let bytes_of = |it: &SharedSeries| {
            4 * it.memory.amount()
                + (3 * it.value.top_items.len() + 12) * (SAMPLE_BYTES + it.value.name.len())
        };
        let toplists = self.read_toplists().await;
        let of_toplists = toplists
            .iter()
            .map(|(_, it)| 4 * it.memory.amount() + 3 * it.value.items.len() * SAMPLE_BYTES);
        let bytes = series.iter().map(bytes_of).chain(of_toplists).sum();
        let memory = service.budget.reserve(Pool::Requests, bytes)?;
        let other_weights = *service.budget.other_weights.lock();
        let show_other = self.permissions.covers("") && other_weights != [0.0; 3];
        blocking::run(memory.amount(), || {
            sketches::add(&mut families, &series, show_other.then_some(other_weights));
            sketches::add_top_items(&mut families, &series, &toplists);
            families.0.retain(|family| !family.get_metric().is_empty());
            let mut page = ReservedBuffer::new(&service.budget);
            TextEncoder::new().encode(&families.0, &mut page).map_err(|error| match error {
                prometheus::Error::Io(error) => Error::from_io(error),
                other => Code::Internal.because(other.to_string()),
            })?;
            Ok(page.finish())
        })
        .await
    }
}
