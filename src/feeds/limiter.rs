//! Limits one count of a feed to its `max_sketches`.
//!
//! The limiter stores nothing. It polls for the sketches that exist, so the limit survives a
//! restart and follows drops. Each node of a cluster polls for itself, so together they may exceed
//! the limit by the sketches that they create between two polls.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use crate::error::Result;

const MIN_POLL_INTERVAL: Duration = Duration::from_secs(2);
/// The next poll waits this many times as long as the last one took, so polling takes at most 2%
/// of the time however many sketches there are.
const POLL_INTERVAL_FACTOR: u32 = 50;

pub(crate) struct SketchLimiter {
    pub(crate) max_sketches: usize,
    known: Mutex<KnownSketches>,
}

#[derive(Default)]
struct KnownSketches {
    /// The value is true while the sketch is still being created, since a poll would miss it.
    names: HashMap<String, bool>,
    next_poll: Option<Instant>,
}

pub(crate) struct Admission {
    /// For each name that was asked for, whether it may have a sketch of its own.
    pub(crate) is_admitted: Vec<bool>,
    /// The admitted names that have no sketch yet. Pass them to [`SketchLimiter::confirm`].
    pub(crate) new_names: Vec<String>,
}

impl SketchLimiter {
    pub(super) fn new(max_sketches: usize) -> Self {
        Self { max_sketches, known: Mutex::default() }
    }

    /// `poll` lists the count's existing sketches. It is awaited only when a poll is due.
    pub(crate) async fn admit(
        &self,
        names: &[&str],
        poll: impl Future<Output = Result<Vec<String>>>,
    ) -> Result<Admission> {
        let KnownSketches { names: known, next_poll } = &mut *self.known.lock().await;
        if names.iter().any(|name| !known.contains_key(*name))
            && next_poll.is_none_or(|at| at <= Instant::now())
        {
            let started = Instant::now();
            let existing = poll.await?;
            // A cancelled request never confirms its names, so a name stays pending for one poll only.
            known.retain(|_, is_pending| std::mem::take(is_pending));
            known.extend(existing.into_iter().map(|name| (name, false)));
            let interval = MIN_POLL_INTERVAL.max(started.elapsed() * POLL_INTERVAL_FACTOR);
            *next_poll = Some(Instant::now() + interval);
        }
        let mut new_names = Vec::new();
        let admit = |&name: &&str| {
            if !known.contains_key(name) && known.len() < self.max_sketches {
                known.insert(name.into(), true);
                new_names.push(name.into());
            }
            known.contains_key(name)
        };
        let is_admitted = names.iter().map(admit).collect();
        Ok(Admission { is_admitted, new_names })
    }

    /// Stops counting towards the limit each new name whose sketch was not created after all.
    pub(crate) async fn confirm(&self, new_names: Vec<String>, exists: impl Fn(&str) -> bool) {
        for name in new_names {
            let known = &mut self.known.lock().await.names;
            if exists(&name) {
                known.insert(name, false);
            } else {
                known.remove(&name);
            }
        }
    }
}
