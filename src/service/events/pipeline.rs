//! Takes a request through its steps: decode, deliver, report.

use super::decode::{DecodedRequest, decode};
use super::errors;
use super::fan_out::FanOut;
use super::report::{Delivery, Report};
use super::request::{Destination, EventsRequest};
use crate::error::{Error, Result};
use crate::ingest::{self, Decoded, Reason};
use crate::limits::{Reservation, blocking};
use crate::registry::{Identity, Request, Write};
use crate::service::caller::Caller;

impl Caller {
    /// Writes a request's events, and makes the reply `R` from what became of them.
    ///
    /// The request is borrowed because it is large, and each nested future would copy it.
    pub(crate) async fn write_events<R: From<Report>>(
        &self,
        request: &mut EventsRequest<'_>,
    ) -> Result<R> {
        let destination = request.destination;
        let error = match self.decode_and_deliver(request).await {
            Ok(mut report) => match self.record(destination, &mut report) {
                None => return Ok(report.into()),
                Some(failure) => failure,
            },
            Err(error) => error,
        };
        let error = errors::for_sender(destination, error);
        if let Some(feed) = destination.feed() {
            self.service.feed_stats.update(feed, |stats| stats.set_last_error(&error.detail));
        }
        Err(error)
    }

    async fn decode_and_deliver(&self, request: &mut EventsRequest<'_>) -> Result<Report> {
        let destination = request.destination;
        if let Destination::Sketch(name) = destination {
            self.check_access(name)?;
        }
        request.idempotency.check_key()?;
        let skip_invalid = request.options.records.skip_invalid;
        let are_skips_expected = request.options.records.skip_missing && !skip_invalid;

        let cost = request.options.cost(request.body.len());
        let DecodedRequest { mut decoded, input_warnings, identity, memory } =
            blocking::run(cost, || decode(&self.service.budget, request)).await?;
        let records = decoded.records();

        let delivery = match destination {
            Destination::Sketch(name) => {
                self.deliver_to_sketch(name, &mut decoded, identity, skip_invalid, memory).await?
            }
            Destination::NamedSketches | Destination::Feed(_) => {
                let batches = decoded.by_sketch.take().unwrap_or_default().batches;
                let fan_out = FanOut { caller: self, destination, identity, skip_invalid };
                // This future is large. Boxed, it costs a write to one sketch nothing.
                Box::pin(fan_out.deliver(batches)).await
            }
        };
        Ok(Report { records, skips: decoded.skips, are_skips_expected, input_warnings, delivery })
    }

    /// The fast path: one write, which takes over the decoder's reservation. The events that the
    /// sketch skips are added to `decoded.skips`, with their position in the body.
    async fn deliver_to_sketch(
        &self,
        name: &str,
        decoded: &mut Decoded,
        identity: Identity,
        skip_invalid: bool,
        mut memory: Reservation,
    ) -> Result<Delivery> {
        let batch = std::mem::take(&mut decoded.batch);
        memory.resize(Request::batch_bytes(&batch))?;
        let skipped = decoded.skips.total() as u32;
        let write = Write::Events { batch, skipped, skip_invalid, create: self.auto_spec(name) };
        let result = self.write_batch(name, Request { write, identity, memory }).await;

        let position_of = |error: &Error| error.index.map(|entry| decoded.position(entry));
        let mut written = result.map_err(|error| {
            let position = position_of(&error);
            error.at(position)
        })?;
        if let Some(rejection) = written.rejection.take() {
            let position = position_of(&rejection);
            let cause = ingest::Error::of_record(Reason::Rejected, rejection.detail);
            let rejected = written.outcome.skipped.saturating_sub(skipped);
            decoded.skips.add(rejected.into(), ingest::Error { position, ..cause });
        }
        Ok(Delivery::of_one(written))
    }

    /// Records a report in the metrics and the feed's statistics, and returns the delivery's failure.
    fn record(&self, destination: Destination<'_>, report: &mut Report) -> Option<Error> {
        let failure = report.delivery.failure.take();
        let delivery = &report.delivery;
        // The records of a failed request will come again, and are counted when they succeed.
        let is_new = failure.is_none() && !delivery.is_duplicate();
        let skips = report.all_skips();
        if is_new {
            self.service.metrics.count_skips(destination.name(), &skips);
        }
        if let Some(feed) = destination.feed() {
            self.service.feed_stats.update(feed, |stats| {
                stats.events += delivery.newly_accepted;
                stats.late += delivery.newly_late;
                if is_new {
                    stats.add_records(report.records, delivery.overflowed, &skips);
                    if let Some(cause) = report.first_skip() {
                        stats.set_last_error(&cause);
                    }
                } else if failure.is_none() {
                    stats.duplicates += 1;
                }
            });
        }
        failure
    }
}
