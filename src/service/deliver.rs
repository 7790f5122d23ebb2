//! Writes the events of one request to many sketches.
//!
//! Each sketch remembers the request's identity for itself, so a retry completes what is missing
//! and doubles nothing. A refusal that a retry would not mend costs only that sketch its events.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::{Backend, Caller};
use crate::error::{Code, Error, Result};
use crate::feeds::Feed;
use crate::ingest::{self, Group, Reason, Route, Skips};
use crate::limits::Pool;
use crate::registry::{Identity, Outcome, Request, Write, Written};
use crate::sketch::{Batch, Spec};

const WRITES_AT_ONCE: usize = 64;
const MAX_WARNINGS: usize = 8;

/// What became of a request's events.
#[derive(Default)]
pub(super) struct Delivery {
    pub(super) accepted: u64,
    pub(super) late: u64,
    /// The parts of those two that were not repeats.
    pub(super) fresh: [u64; 2],
    pub(super) overflowed: u64,
    /// For each count, the events that its sketches did not take, or found late.
    pub(super) lost: Vec<u64>,
    pub(super) skips: Skips,
    pub(super) warnings: Vec<String>,
    /// The first refusal of a whole sketch's events.
    pub(super) refusal: Option<Error>,
    /// The first failure for which the sender must try again, or mend its request.
    pub(super) failure: Option<Error>,
    pub(super) written: HashSet<String>,
    pub(super) refused: Vec<String>,
    has_fresh_writes: bool,
    has_repeats: bool,
}

impl Delivery {
    pub(super) fn is_duplicate(&self) -> bool {
        self.has_repeats && !self.has_fresh_writes
    }

    fn warn(&mut self, warning: String) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(warning);
        }
    }

    fn note(&mut self, sketch: String, events: usize, result: Result<Written>) {
        let error = match result {
            Ok(written) => return self.note_written(sketch, written),
            Err(error) => Error { index: None, ..error }.about(&sketch),
        };
        let reason = match error.code {
            Code::Forbidden => Reason::Forbidden,
            Code::QuotaExceeded | Code::TooManySketches | Code::MemoryFull | Code::BodyTooLarge => {
                Reason::NoRoom
            }
            Code::InvalidBody | Code::InvalidSpec | Code::Overflow | Code::SketchNotFound => {
                Reason::Refused
            }
            _ => return self.failure = self.failure.take().or(Some(error)),
        };
        self.warn(format!("Skipped {events} for {error}."));
        self.skips.add(events as u64, ingest::Error::of_record(reason, &error.detail));
        self.refusal.get_or_insert(error);
        self.refused.push(sketch);
    }

    fn note_written(
        &mut self,
        sketch: String,
        Written { outcome, warnings, refusal, .. }: Written,
    ) {
        let counts = [outcome.accepted, outcome.late].map(u64::from);
        self.accepted += counts[0];
        self.late += counts[1];
        if outcome.duplicate {
            self.has_repeats = true;
        } else {
            self.has_fresh_writes = true;
            self.fresh = [self.fresh[0] + counts[0], self.fresh[1] + counts[1]];
        }
        if outcome.skipped > 0 {
            let cause = refusal.map_or("it refused them".into(), |it| it.detail);
            let cause =
                ingest::Error::of_record(Reason::Refused, format!("sketch \"{sketch}\": {cause}"));
            self.warn(format!("Skipped {} for {cause}.", outcome.skipped));
            self.skips.add(outcome.skipped.into(), cause);
        }
        warnings.into_iter().for_each(|warning| self.warn(format!("{sketch}: {warning}")));
        self.written.insert(sketch);
    }
}

pub(super) struct Courier<'a> {
    pub(super) caller: &'a Caller,
    pub(super) feed: Option<&'a Feed>,
    pub(super) identity: Identity,
    pub(super) skip_invalid: bool,
    pub(super) delivery: Delivery,
}

impl Courier<'_> {
    pub(super) async fn deliver(mut self, groups: Vec<Group>) -> Delivery {
        let (mut groups, forbidden): (Vec<_>, Vec<_>) =
            groups.into_iter().partition(|it| self.caller.grant.covers(&it.sketch));
        if let Some(first) = forbidden.first().filter(|_| groups.is_empty() || !self.skip_invalid) {
            return Delivery { failure: self.caller.permit(&first.sketch).err(), ..self.delivery };
        }
        self.write(forbidden).await;
        let (mut overflows, mut new_names) = (Vec::new(), Vec::new());
        if let Err(error) = self.hold_to_limits(&mut groups, &mut overflows, &mut new_names).await {
            self.delivery.failure = Some(error);
            groups.clear();
        }
        self.write(groups).await;
        for (made, names) in self.made().iter().zip(new_names) {
            made.settle(names, |name| {
                self.delivery.written.contains(name) || self.delivery.failure.is_some()
            })
            .await;
        }
        // An overflow comes last, so that having seen a request it can vouch for all the rest.
        if self.delivery.failure.is_none() {
            self.write(overflows).await;
        }
        self.delivery
    }

    async fn write(&mut self, groups: Vec<Group>) {
        let (caller, feed, identity, skip_invalid) =
            (self.caller, self.feed, self.identity, self.skip_invalid);
        let write = move |Group { sketch, route, batch }| async move {
            let events = batch.len();
            let written = async {
                caller.permit(&sketch)?;
                let memory =
                    caller.service.budget.reserve(Pool::Requests, Request::batch_bytes(&batch))?;
                let write = Write::Events {
                    batch,
                    skipped: 0,
                    skip_invalid,
                    create: spec_for(caller, feed, route, &sketch),
                };
                caller.write_events(&sketch, Request { write, identity, memory }).await
            };
            let written = written.await;
            (sketch, route, events, written)
        };
        let mut results = stream::iter(groups).map(write).buffer_unordered(WRITES_AT_ONCE);
        while let Some((sketch, route, events, written)) = results.next().await {
            let lost = &mut self.delivery.lost;
            lost.resize(lost.len().max(route + 1), 0);
            lost[route] += written
                .as_ref()
                .map_or(events as u64, |it| u64::from(it.outcome.skipped + it.outcome.late));
            self.delivery.note(sketch, events, written);
        }
    }
}

impl<'a> Courier<'a> {
    fn made(&self) -> &'a [super::made::MadeSketches] {
        self.feed
            .and_then(|feed| self.caller.rules.made.get(&feed.config.name))
            .map_or(&[], Vec::as_slice)
    }

    /// Moves the groups beyond each count's limit into its overflow. `new_names` gets a list for each count.
    async fn hold_to_limits(
        &mut self,
        groups: &mut Vec<Group>,
        overflows: &mut Vec<Group>,
        new_names: &mut Vec<Vec<String>>,
    ) -> Result<()> {
        let Some(feed) = self.feed else { return Ok(()) };
        self.pass_over_repeats(feed, groups).await?;
        for (route, made) in self.made().iter().enumerate() {
            let (template, limit) = (&feed.routes()[route].sketch, feed.counts[route].max_sketches);
            let names = groups.iter().filter(|it| it.route == route && !template.is_fixed());
            let names: Vec<_> = names.map(|it| &*it.sketch).collect();
            if names.is_empty() {
                new_names.push(Vec::new());
                continue;
            }
            let admission =
                made.admit(&self.caller.service.backend, template, limit, &names).await?;
            new_names.push(admission.new_names);
            let mut is_admitted = admission.is_admitted.into_iter();
            let mut beyond: Vec<_> = groups
                .extract_if(.., |it| it.route == route && is_admitted.next() == Some(false))
                .collect();
            // Another node may have made a sketch, and sent it these events, since we last looked.
            if matches!(self.caller.service.backend, Backend::Cluster(_)) {
                beyond = self.without_repeats(beyond).await?;
            }
            let sketch = template.overflow();
            for group in beyond {
                if !overflows.iter().any(|it| it.sketch == sketch) {
                    self.delivery.warn(format!("A count has its {limit} sketches, so further values are counted together in {sketch}."));
                    overflows.push(Group { sketch: sketch.clone(), route, batch: Batch::new() });
                }
                self.delivery.overflowed += group.batch.len() as u64;
                for overflow in overflows.iter_mut().filter(|it| it.sketch == sketch) {
                    (0..group.batch.len())
                        .for_each(|at| overflow.batch.push_from(&group.batch, at));
                }
            }
        }
        Ok(())
    }

    /// Takes out the groups whose overflow has seen this request. It may hold the events of any of
    /// them, since the same values may have been shared out otherwise the first time.
    async fn pass_over_repeats(&mut self, feed: &Feed, groups: &mut Vec<Group>) -> Result<()> {
        if !self.identity.is_given() {
            return Ok(());
        }
        let overflow = |route: &Route| (!route.sketch.is_fixed()).then(|| route.sketch.overflow());
        let overflows: Vec<_> = feed.routes().iter().map(overflow).collect();
        let in_use = groups.iter().filter_map(|it| overflows[it.route].as_ref());
        for sketch in in_use.collect::<BTreeSet<_>>() {
            let Some(written) = recall(self.caller, self.identity, sketch).await? else { continue };
            let repeated = groups.extract_if(.., |it| overflows[it.route].as_ref() == Some(sketch));
            let unseen = self.without_repeats(repeated.collect()).await?;
            let Outcome { accepted, skipped, late, .. } = written.outcome;
            let overflowed = u64::from(accepted) + u64::from(skipped) + u64::from(late);
            let refused = unseen
                .iter()
                .map(|it| it.batch.len() as u64)
                .sum::<u64>()
                .saturating_sub(overflowed);
            // Of a sequence before the latest, no counts are kept.
            if overflowed > 0 && refused > 0 {
                let cause =
                    "their sketches refused them the first time, or have since been dropped";
                self.delivery.warn(format!("Skipped {refused}, since {cause}."));
                self.delivery.skips.add(refused, ingest::Error::of_record(Reason::Refused, cause));
            }
            self.delivery.note_written(sketch.clone(), written);
        }
        Ok(())
    }

    /// Notes the groups that their sketches have seen, and returns the rest.
    async fn without_repeats(&mut self, groups: Vec<Group>) -> Result<Vec<Group>> {
        let (caller, identity, mut unseen) = (self.caller, self.identity, Vec::new());
        let ask = move |group: Group| async move {
            (recall(caller, identity, &group.sketch).await, group)
        };
        let mut answers = stream::iter(groups).map(ask).buffered(WRITES_AT_ONCE);
        while let Some((written, group)) = answers.next().await {
            match written? {
                Some(written) => self.delivery.note_written(group.sketch, written),
                None => unseen.push(group),
            }
        }
        Ok(unseen)
    }
}

/// What a sketch made of this request, if it has seen it.
async fn recall(caller: &Caller, identity: Identity, sketch: &str) -> Result<Option<Written>> {
    // A sketch that the token does not cover knows only of other senders' keys.
    if !identity.is_given() || !caller.grant.covers(sketch) {
        return Ok(None);
    }
    let memory = caller.service.budget.nothing(Pool::Requests);
    match caller
        .service
        .backend
        .write(sketch, Request { write: Write::Recall, identity, memory })
        .await
    {
        Err(error) if error.code == Code::SketchNotFound => Ok(None),
        written => written.map(Some),
    }
}

/// A feed makes its sketches even where a first write would not, since the configuration asks for them.
fn spec_for(caller: &Caller, feed: Option<&Feed>, route: usize, sketch: &str) -> Option<Arc<Spec>> {
    let templates = &caller.rules.templates;
    let Some(feed) = feed else {
        return caller.service.policy.auto_create.then(|| templates.spec_for(sketch).clone());
    };
    let preferred = templates.matching(sketch).filter(|_| feed.is_built_in);
    Some(
        preferred
            .or(feed.counts[route].spec.as_ref())
            .unwrap_or_else(|| templates.spec_for(sketch))
            .clone(),
    )
}
