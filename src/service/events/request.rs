//! A request that carries events.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::feeds::Feed;
use crate::ingest::otlp::Signal;
use crate::ingest::{FeedCount, NameTemplate, Options};
use crate::service::idempotency::Idempotency;

#[derive(Clone, Copy)]
pub(crate) enum Destination<'a> {
    /// One sketch, which takes all of the events or none.
    Sketch(&'a str),
    /// The sketches that the entries name, as on `/v1/events`.
    NamedSketches,
    /// The sketches of a feed's counts.
    Feed(&'a Feed),
}

impl<'a> Destination<'a> {
    /// What the log calls this destination.
    pub(super) fn name(self) -> &'a str {
        match self {
            Self::Sketch(name) => name,
            Self::NamedSketches => "/v1/events",
            Self::Feed(feed) => &feed.config.name,
        }
    }

    pub(super) fn feed(self) -> Option<&'a Feed> {
        match self {
            Self::Feed(feed) => Some(feed),
            Self::Sketch(_) | Self::NamedSketches => None,
        }
    }
}

/// The generation that each of some sketches must have, by the sketch's name.
pub(crate) type Generations = BTreeMap<String, u64>;

pub(crate) struct EventsRequest<'a> {
    pub(super) destination: Destination<'a>,
    pub(super) idempotency: Idempotency<'a>,
    pub(crate) if_generations: Generations,
    /// The body, already decompressed.
    pub(super) body: Bytes,
    pub(super) options: Options,
    /// Present if the body is an OTLP export, and not in one of the input formats.
    pub(super) otlp: Option<OtlpEncoding>,
}

#[derive(Clone, Copy)]
pub(super) struct OtlpEncoding {
    pub(super) signal: Signal,
    pub(super) is_json: bool,
}

impl<'a> EventsRequest<'a> {
    pub(crate) fn new(
        destination: Destination<'a>,
        idempotency: Idempotency<'a>,
        body: Bytes,
        mut options: Options,
    ) -> Self {
        // Entries that name their sketches are decoded like a feed with one count.
        if let Destination::NamedSketches = destination {
            let count = std::mem::take(&mut options.records.count);
            let count = FeedCount { sketch: NameTemplate::field("sketch"), count };
            options.records.feed_counts = Some([count].into());
        }
        Self {
            destination,
            idempotency,
            if_generations: Generations::new(),
            body,
            options,
            otlp: None,
        }
    }

    /// Roughly the work of decoding it, in bytes of plain input.
    pub(super) fn cost(&self) -> usize {
        match self.destination {
            // Most of each entry is its keys, which are only compared.
            Destination::NamedSketches => self.options.cost(self.body.len()) / 4,
            // Its one regular expression is known to be quick.
            Destination::Feed(feed) if feed.is_built_in => self.body.len(),
            _ => self.options.cost(self.body.len()),
        }
    }

    /// Roughly the memory of its events, if they go to many sketches. Otherwise it is 0.
    pub(super) fn expected_fan_out_bytes(&self) -> usize {
        /// An event is seldom longer than its record, but its batch may be half empty.
        const BYTES_FOR_EACH_COUNT: usize = 3;
        let counts = self.options.records.feed_counts.as_deref().unwrap_or_default();
        self.body.len().saturating_mul(BYTES_FOR_EACH_COUNT * counts.len())
    }

    /// An OTLP export, for the `feed` of its signal.
    pub(crate) fn otlp(
        feed: &'a Feed,
        idempotency: Idempotency<'a>,
        body: Bytes,
        signal: Signal,
        is_json: bool,
    ) -> Self {
        let request = Self::new(Destination::Feed(feed), idempotency, body, feed.options.clone());
        Self { otlp: Some(OtlpEncoding { signal, is_json }), ..request }
    }
}
