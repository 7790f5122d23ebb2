//! Writes the events of one request to many sketches.
//!
//! Each sketch remembers the request's identity for itself, so a retry writes what is missing and
//! counts nothing twice.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::errors::tolerates_total_rejection;
use super::placement::Placement;
use super::report::Delivery;
use super::request::Destination;
use crate::error::Result;
use crate::ingest::SketchBatch;
use crate::limits::Pool;
use crate::registry::{Identity, Request, Write, Written};
use crate::service::caller::Caller;
use crate::sketch::{Batch, Spec};

const CONCURRENT_WRITES: usize = 64;

#[derive(Clone, Copy)]
pub(super) struct FanOut<'a> {
    pub(super) caller: &'a Caller,
    pub(super) destination: Destination<'a>,
    pub(super) identity: Identity,
    pub(super) skip_invalid: bool,
}

impl FanOut<'_> {
    pub(super) async fn deliver(self, batches: Vec<SketchBatch>) -> Delivery {
        let mut delivery = Delivery::default();
        let (mut batches, forbidden): (Vec<_>, Vec<_>) =
            batches.into_iter().partition(|batch| self.caller.permissions.covers(&batch.sketch));
        if let Some(first) = forbidden.first().filter(|_| batches.is_empty() || !self.skip_invalid)
        {
            delivery.failure = self.caller.check_access(&first.sketch).err();
            return delivery;
        }
        // Each of these writes is rejected, which counts its events as skipped.
        self.write_all(forbidden, &mut delivery).await;

        let mut placement = Placement::new(self.caller, self.destination.feed(), self.identity);
        match placement.place(&mut batches, &mut delivery).await {
            Ok(()) => self.write_all(batches, &mut delivery).await,
            Err(error) => delivery.failure = Some(error),
        }
        let overflows = placement.finish(&delivery).await;
        // The overflow sketches are written last. One that has seen a request thereby proves to a
        // retry that all the other writes were done.
        if delivery.failure.is_none() {
            self.write_all(overflows, &mut delivery).await;
        }
        if delivery.failure.is_none()
            && delivery.written_sketches.is_empty()
            && !tolerates_total_rejection(self.destination, self.skip_invalid)
        {
            delivery.failure = delivery.first_rejection.take();
        }
        delivery
    }

    async fn write_all(self, batches: Vec<SketchBatch>, delivery: &mut Delivery) {
        let write = move |SketchBatch { sketch, count_index, batch }| async move {
            let events = batch.len() as u64;
            let result = self.write(&sketch, count_index, batch).await;
            (sketch, count_index, events, result)
        };
        let mut results = stream::iter(batches).map(write).buffer_unordered(CONCURRENT_WRITES);
        while let Some((sketch, count_index, events, result)) = results.next().await {
            delivery.add(sketch, count_index, events, result);
        }
    }

    async fn write(self, sketch: &str, count_index: usize, batch: Batch) -> Result<Written> {
        let Self { caller, identity, skip_invalid, .. } = self;
        caller.check_access(sketch)?;
        let memory = caller.service.budget.reserve(Pool::Requests, Request::batch_bytes(&batch))?;
        let create = self.spec_for(sketch, count_index);
        let write = Write::Events { batch, skipped: 0, skip_invalid, create };
        caller.write_batch(sketch, Request { write, identity, memory }).await
    }

    /// A feed creates its sketches even without `--auto-create`, since the configuration names them.
    fn spec_for(self, sketch: &str, count_index: usize) -> Option<Arc<Spec>> {
        let Some(feed) = self.destination.feed() else { return self.caller.auto_spec(sketch) };
        let templates = &self.caller.rules.templates;
        let overriding = templates.matching(sketch).filter(|_| feed.is_built_in);
        let spec = overriding.or(feed.counts[count_index].spec.as_ref());
        Some(spec.unwrap_or_else(|| templates.spec_for(sketch)).clone())
    }
}
