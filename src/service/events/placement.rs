//! Decides where a feed's events go: to the sketch that their record names, or to their count's
//! overflow sketch if the count already has its `max_sketches`.

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream};

use super::report::{Delivery, DeliveryWarning};
use crate::error::{Code, Result};
use crate::feeds::Feed;
use crate::ingest::{FeedCount, NameTemplate, SketchBatch};
use crate::limits::Pool;
use crate::registry::{Description, Identity, Outcome, Request, Scan, Write, Written};
use crate::service::backend::Backend;
use crate::service::caller::Caller;
use crate::sketch::Batch;

const CONCURRENT_LOOKUPS: usize = 64;
const SKETCHES_PER_PAGE: usize = 1000;

pub(super) struct Placement<'a> {
    caller: &'a Caller,
    /// Without a feed there is no limit, and every batch goes to its own sketch.
    feed: Option<&'a Feed>,
    identity: Identity,
    overflows: Vec<SketchBatch>,
    /// The sketches that this request was allowed to create, by the index of their count.
    new_sketches: Vec<(usize, Vec<String>)>,
}

impl<'a> Placement<'a> {
    pub(super) fn new(caller: &'a Caller, feed: Option<&'a Feed>, identity: Identity) -> Self {
        Self { caller, feed, identity, overflows: Vec::new(), new_sketches: Vec::new() }
    }

    /// Moves the batches beyond each limit to an overflow sketch, and leaves the rest in `batches`.
    pub(super) async fn place(
        &mut self,
        batches: &mut Vec<SketchBatch>,
        delivery: &mut Delivery,
    ) -> Result<()> {
        let Some(feed) = self.feed else { return Ok(()) };
        self.remove_completed(feed, batches, delivery).await?;
        let backend = &self.caller.service.backend;
        for (index, (count, rules)) in feed.counts.iter().zip(feed.count_rules()).enumerate() {
            let of_count = batches.iter().filter(|batch| batch.count_index == index);
            let names: Vec<_> = of_count.map(|batch| &*batch.sketch).collect();
            if names.is_empty() || rules.sketch.is_fixed() {
                continue;
            }
            let existing = existing_sketches(backend, &rules.sketch);
            let admission = count.limiter.admit(&names, existing).await?;
            self.new_sketches.push((index, admission.new_names));
            let mut is_admitted = admission.is_admitted.into_iter();
            let mut excess: Vec<_> = batches
                .extract_if(.., |batch| {
                    batch.count_index == index && is_admitted.next() == Some(false)
                })
                .collect();
            // Since our last poll, another node may have created a sketch and sent it these events.
            if matches!(backend, Backend::Cluster(_)) {
                excess = self.without_duplicates(excess, delivery).await?;
            }
            for batch in excess {
                self.overflow(batch, &rules.sketch, count.limiter.max_sketches, delivery);
            }
        }
        Ok(())
    }

    /// Tells the limiters which new sketches came to exist, and returns the overflows to write.
    pub(super) async fn finish(self, delivery: &Delivery) -> Vec<SketchBatch> {
        // After a failure we cannot know which sketches exist, so all count towards the limit.
        let exists =
            |name: &str| delivery.failure.is_some() || delivery.written_sketches.contains(name);
        if let Some(feed) = self.feed {
            for (index, names) in self.new_sketches {
                feed.counts[index].limiter.confirm(names, exists).await;
            }
        }
        self.overflows
    }

    fn overflow(
        &mut self,
        SketchBatch { count_index, batch, .. }: SketchBatch,
        template: &NameTemplate,
        max_sketches: usize,
        delivery: &mut Delivery,
    ) {
        let sketch = template.overflow();
        let at = self.overflows.iter().position(|it| it.sketch == sketch).unwrap_or_else(|| {
            delivery.warn(DeliveryWarning::Overflowed { max_sketches, overflow: sketch.clone() });
            self.overflows.push(SketchBatch { sketch, count_index, batch: Batch::new() });
            self.overflows.len() - 1
        });
        delivery.overflowed += batch.len() as u64;
        for entry in 0..batch.len() {
            self.overflows[at].batch.push_from(&batch, entry);
        }
    }

    /// Removes the batches of each count whose overflow sketch has seen this request. The first
    /// attempt may have placed them differently, so any of their events may be in that sketch.
    async fn remove_completed(
        &self,
        feed: &Feed,
        batches: &mut Vec<SketchBatch>,
        delivery: &mut Delivery,
    ) -> Result<()> {
        if !self.identity.is_given() {
            return Ok(());
        }
        let overflow =
            |rules: &FeedCount| (!rules.sketch.is_fixed()).then(|| rules.sketch.overflow());
        let overflows: Vec<_> = feed.count_rules().iter().map(overflow).collect();
        let overflow_of = |batch: &SketchBatch| overflows[batch.count_index].as_ref();
        for sketch in batches.iter().filter_map(overflow_of).collect::<BTreeSet<_>>() {
            let Some(written) = self.earlier_write(sketch).await? else { continue };
            let completed = batches.extract_if(.., |batch| overflow_of(batch) == Some(sketch));
            let unseen = self.without_duplicates(completed.collect(), delivery).await?;
            let unseen: u64 = unseen.iter().map(|it| it.batch.len() as u64).sum();
            let Outcome { accepted, skipped, late, .. } = written.outcome;
            let overflowed = u64::from(accepted) + u64::from(skipped) + u64::from(late);
            // A sketch keeps the outcome of a producer's latest sequence only. Older ones give 0.
            if overflowed > 0 && unseen > overflowed {
                delivery.add_not_retried(unseen - overflowed);
            }
            delivery.add_written(sketch.clone(), written);
        }
        Ok(())
    }

    /// Adds to `delivery` the batches that their sketches have seen, and returns the others.
    async fn without_duplicates(
        &self,
        batches: Vec<SketchBatch>,
        delivery: &mut Delivery,
    ) -> Result<Vec<SketchBatch>> {
        let look_up =
            |batch: SketchBatch| async { (self.earlier_write(&batch.sketch).await, batch) };
        let mut answers = stream::iter(batches).map(look_up).buffered(CONCURRENT_LOOKUPS);
        let mut unseen = Vec::new();
        while let Some((written, batch)) = answers.next().await {
            match written? {
                Some(written) => delivery.add_written(batch.sketch, written),
                None => unseen.push(batch),
            }
        }
        Ok(unseen)
    }

    /// What `sketch` did with an earlier attempt at this request, if there was one.
    async fn earlier_write(&self, sketch: &str) -> Result<Option<Written>> {
        // A sketch that the token does not cover can only know other senders' keys.
        if !self.identity.is_given() || !self.caller.permissions.covers(sketch) {
            return Ok(None);
        }
        let service = &self.caller.service;
        let memory = service.budget.empty_reservation(Pool::Requests);
        let request = Request { write: Write::Recall, identity: self.identity, memory };
        match service.backend.write(sketch, request).await {
            Err(error) if error.code == Code::SketchNotFound => Ok(None),
            written => written.map(Some),
        }
    }
}

/// The names of the sketches that count towards the limit of `template`.
async fn existing_sketches(backend: &Backend, template: &NameTemplate) -> Result<Vec<String>> {
    let overflow = template.overflow();
    let is_counted = |name: &&String| {
        template.matches(name) && **name != overflow && !template.reserved.contains(name)
    };
    let mut names = Vec::new();
    let mut after = String::new();
    loop {
        let prefixes = vec![template.prefix().into()];
        let scan = Scan::List { prefixes, after, limit: SKETCHES_PER_PAGE };
        let page = backend.scan::<Vec<Description>>(&scan).await?.value;
        names.extend(page.iter().map(|sketch| &sketch.name).filter(is_counted).cloned());
        match page.get(SKETCHES_PER_PAGE - 1) {
            Some(last) => after = last.name.clone(),
            None => return Ok(names),
        }
    }
}
