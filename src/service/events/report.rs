//! What became of a request's records and events. It stays data until a reply puts it into words.

use std::collections::HashSet;
use std::fmt;

use super::errors::skip_reason;
use crate::error::{Error, Result};
use crate::ingest::{self, Reason, Skips, Warning};
use crate::registry::{Outcome, Written};

const MAX_WARNINGS: usize = 8;

/// The result of one request, from which each route makes its reply.
pub(crate) struct Report {
    /// Records read, skipped ones included.
    pub(super) records: u64,
    /// Whether any record was whole enough to be searched for its fields.
    pub(super) has_fields: bool,
    /// The records and events that were skipped one by one, each at a position in the body.
    pub(super) skips: Skips,
    /// True if the sender asked to skip only records that lack a field, and so expects those skips.
    pub(super) are_skips_expected: bool,
    /// The signs that the body was misread.
    pub(super) input_warnings: Vec<Warning>,
    pub(super) delivery: Delivery,
}

impl Report {
    /// Everything that was skipped, in the body or by a sketch.
    pub(super) fn all_skips(&self) -> Skips {
        let mut skips = self.skips.clone();
        skips.absorb(self.delivery.skips.clone());
        skips
    }

    pub(super) fn skipped(&self) -> u64 {
        let counted = || self.skips.total() + self.delivery.skips.total();
        self.delivery.stored_skipped.unwrap_or_else(counted)
    }

    /// The warnings about what a feed's settings name.
    pub(super) fn doubts(&self) -> impl Iterator<Item = &Warning> {
        self.input_warnings.iter().filter(|it| it.is_about_options())
    }

    /// Why the first record or event was skipped.
    pub(super) fn first_skip(&self) -> Option<String> {
        let first = self.skips.first.as_ref().or(self.delivery.skips.first.as_ref())?;
        Some(match self.input_warnings.iter().find(|it| matches!(it, Warning::AllSkipped(_))) {
            Some(warning) => format!("{} ({first})", warning.diagnostic()),
            None => first.to_string(),
        })
    }
}

/// What the sketches did with a request's events.
#[derive(Default)]
pub(super) struct Delivery {
    /// Events applied, now or by an earlier attempt.
    pub(super) accepted: u64,
    pub(super) late: u64,
    /// The parts of `accepted` and `late` that are from this attempt.
    pub(super) newly_accepted: u64,
    pub(super) newly_late: u64,
    /// Events that went to an overflow sketch.
    pub(super) overflowed: u64,
    /// In a request for one sketch: the number skipped, which the sketch stores and tells a retry.
    pub(super) stored_skipped: Option<u64>,
    /// In a request for one sketch: its generation.
    pub(super) generation: Option<u64>,
    /// For each of a feed's counts, the events that its sketches skipped or found late.
    pub(super) lost_by_count: Vec<u64>,
    /// The events that the sketches of a fan-out rejected. `warnings` explains them.
    pub(super) skips: Skips,
    pub(super) warnings: Vec<DeliveryWarning>,
    /// True if some sketch is a window that follows the events' own times.
    pub(super) has_event_clock: bool,
    pub(super) written_sketches: HashSet<String>,
    /// The sketches that rejected all of their events, and the error of the first.
    pub(super) rejecting_sketches: Vec<String>,
    pub(super) first_rejection: Option<Error>,
    /// The first error that fails the whole request.
    pub(super) failure: Option<Error>,
    has_new_writes: bool,
    has_duplicate_writes: bool,
}

impl Delivery {
    /// The delivery of a request to its only sketch.
    pub(super) fn of_one(written: Written) -> Self {
        let mut delivery = Self {
            stored_skipped: Some(written.outcome.skipped.into()),
            generation: written.generation,
            has_event_clock: written.has_event_clock,
            warnings: written.warnings.into_iter().map(DeliveryWarning::FromOnlySketch).collect(),
            ..Self::default()
        };
        delivery.add_outcome(written.outcome);
        delivery
    }

    /// True if every sketch had seen the request before.
    pub(super) fn is_duplicate(&self) -> bool {
        self.has_duplicate_writes && !self.has_new_writes
    }

    pub(super) fn warn(&mut self, warning: DeliveryWarning) {
        if self.warnings.len() < MAX_WARNINGS {
            self.warnings.push(warning);
        }
    }

    /// Adds the result of writing `events` events of one count to `sketch`.
    pub(super) fn add(
        &mut self,
        sketch: String,
        count_index: usize,
        events: u64,
        result: Result<Written>,
    ) {
        let lost = |written: &Written| u64::from(written.outcome.skipped + written.outcome.late);
        self.lost_by_count.resize(self.lost_by_count.len().max(count_index + 1), 0);
        self.lost_by_count[count_index] += result.as_ref().map_or(events, lost);
        let error = match result {
            Ok(written) => return self.add_written(sketch, written),
            Err(error) => Error { index: None, ..error }.about(&sketch),
        };
        let Some(reason) = skip_reason(&error) else {
            self.failure.get_or_insert(error);
            return;
        };
        self.skip(events, reason, error.detail.clone());
        self.first_rejection.get_or_insert(error);
        self.rejecting_sketches.push(sketch);
    }

    /// Adds what an overflow sketch remembers of a finished request. The `unseen_events` are those
    /// of its counts that their own sketches do not know, so the overflow sketch should have them.
    pub(super) fn add_finished(
        &mut self,
        overflow: &str,
        count_index: usize,
        unseen_events: u64,
        written: Written,
    ) {
        let Outcome { accepted, skipped, late, .. } = written.outcome;
        let overflowed = u64::from(accepted) + u64::from(skipped) + u64::from(late);
        // A sketch keeps no counts for a sequence before its producer's latest.
        if (1..unseen_events).contains(&overflowed) {
            let cause = "sketches that refused them the first time, or have since been dropped";
            self.skip(unseen_events - overflowed, Reason::Rejected, cause.into());
        }
        self.add(overflow.into(), count_index, overflowed, Ok(written));
    }

    fn add_written(&mut self, sketch: String, written: Written) {
        self.add_outcome(written.outcome);
        self.has_event_clock |= written.has_event_clock;
        if written.outcome.skipped > 0 {
            let cause = written.rejection.map_or("it refused them".into(), |error| error.detail);
            let cause = format!("sketch \"{sketch}\": {cause}");
            self.skip(written.outcome.skipped.into(), Reason::Rejected, cause);
        }
        for text in written.warnings {
            self.warn(DeliveryWarning::FromSketch { sketch: sketch.clone(), text });
        }
        self.written_sketches.insert(sketch);
    }

    fn add_outcome(&mut self, Outcome { accepted, late, duplicate, .. }: Outcome) {
        self.accepted += u64::from(accepted);
        self.late += u64::from(late);
        if duplicate {
            self.has_duplicate_writes = true;
        } else {
            self.has_new_writes = true;
            self.newly_accepted += u64::from(accepted);
            self.newly_late += u64::from(late);
        }
    }

    fn skip(&mut self, events: u64, reason: Reason, cause: String) {
        self.skips.add(events, ingest::Error::of_record(reason, cause.as_str()));
        self.warn(DeliveryWarning::Rejected { events, cause });
    }
}

/// Something about a delivery that the sender should know.
pub(super) enum DeliveryWarning {
    FromOnlySketch(String),
    FromSketch { sketch: String, text: String },
    Rejected { events: u64, cause: String },
    Overflowed { max_sketches: usize, overflow: String },
}

impl fmt::Display for DeliveryWarning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FromOnlySketch(text) => f.write_str(text),
            Self::FromSketch { sketch, text } => write!(f, "{sketch}: {text}"),
            Self::Rejected { events, cause } => write!(f, "Skipped {events} for {cause}."),
            Self::Overflowed { max_sketches, overflow } => write!(
                f,
                "A count has its {max_sketches} sketches, so further values are counted together in {overflow}."
            ),
        }
    }
}
