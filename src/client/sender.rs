//! The thread that sends a buffer's entries, one batch at a time.

use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::buffer::{Buffer, Entry};
use super::connection::{Connection, Error};
use super::options::Options;
use crate::sketch::Spec;
use crate::transport::Backoff;

const ROUTE: &str = "/v1/events?on_invalid=skip";

#[derive(Serialize)]
struct Line<'a> {
    sketch: &'a str,
    item: &'a str,
    weight: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<f64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Reply {
    skipped: u64,
    late: u64,
    refused: Vec<String>,
    warnings: Vec<String>,
}

fn lines(entries: &[Entry]) -> impl Iterator<Item = Line<'_>> {
    entries.iter().flat_map(|Entry { sketch, item, time_ms, inserted, deleted, .. }| {
        let weights = [
            (*inserted > 0 || *deleted == 0).then_some(*inserted),
            (*deleted > 0).then_some(-deleted),
        ];
        weights.into_iter().flatten().map(move |weight| Line {
            sketch,
            item,
            weight,
            time: Some(*time_ms as f64 / 1000.0),
        })
    })
}

fn events_in(entries: &[Entry]) -> u64 {
    entries.iter().map(|entry| entry.events).sum()
}

pub(super) struct Sender {
    pub(super) buffer: Buffer,
    pub(super) connection: Connection,
    producer: String,
    process_specs: Mutex<BTreeMap<String, Spec>>,
}

impl Sender {
    pub(super) fn start(connection: Connection, options: &Options) -> Result<Arc<Self>, Error> {
        // The standard hasher takes its keys from the system's randomness.
        let producer =
            format!("{:016x}", std::hash::RandomState::new().hash_one(std::process::id()));
        let buffer = Buffer::new(options.max_buffer_bytes);
        let sender =
            Arc::new(Self { buffer, connection, producer, process_specs: Mutex::default() });
        let worker =
            Worker { sender: sender.clone(), sequence: 0, process_sketches: HashMap::new() };
        let interval = options.flush_interval;
        let thread =
            std::thread::Builder::new().name("topkd".into()).spawn(move || worker.run(interval));
        thread.map(|_| sender).map_err(|cause| Error::new("no_thread", cause))
    }

    /// Starts to keep a sketch alive, and returns its name.
    pub(super) fn add_process_sketch(&self, prefix: &str, spec: Spec) -> String {
        let name = format!("{prefix}{}", self.producer);
        self.process_specs.lock().entry(name.clone()).or_insert_with(|| {
            self.buffer.wake_sender();
            spec
        });
        name
    }
}

/// A sketch that belongs to this process alone.
#[derive(Default)]
struct ProcessSketch {
    /// The counts that the server has acknowledged.
    counts: HashMap<String, i64>,
    /// When to try again, after the server has rejected the sketch.
    retry_at: Option<Instant>,
    /// True from when the sketch is created until `counts` has been sent to it.
    needs_counts: bool,
}

impl ProcessSketch {
    fn recreate(&mut self, sender: &Sender, sketch: &str, spec: &Spec) -> Result<(), Error> {
        self.needs_counts |= sender.connection.create(sketch, spec)?;
        if !self.needs_counts || self.counts.is_empty() {
            return Ok(());
        }
        let counts = self.counts.iter();
        let lines: Vec<_> =
            counts.map(|(item, &weight)| Line { sketch, item, weight, time: None }).collect();
        let sequence = format!("{}.again:1", sender.producer);
        sender.connection.post::<Reply>(ROUTE, &lines, Some(&sequence)).map(drop)
    }
}

struct Worker {
    sender: Arc<Sender>,
    sequence: u64,
    process_sketches: HashMap<String, ProcessSketch>,
}

fn third_of_ttl(spec: &Spec) -> Duration {
    Duration::from_millis(spec.ttl_ms().unwrap_or_default().unsigned_abs() / 3)
}

impl Worker {
    fn run(mut self, mut interval: Duration) {
        while self.sender.buffer.wait(interval, true) {
            let specs = self.sender.process_specs.lock().clone();
            interval = specs.values().map(third_of_ttl).fold(interval, Duration::min);
            self.deliver(self.sender.buffer.take(specs.into_keys().collect()));
        }
    }

    fn deliver(&mut self, mut batch: Vec<Entry>) {
        self.sequence += 1;
        let sender = self.sender.clone();
        let mut backoff = Backoff::new();
        let sequence = format!("{}:{}", sender.producer, self.sequence);
        while !batch.is_empty() {
            let post = |()| {
                sender.connection.post(ROUTE, &lines(&batch).collect::<Vec<_>>(), Some(&sequence))
            };
            let error = match self.recreate_process_sketches().and_then(post) {
                Ok(reply) => return self.acknowledge(batch, reply),
                Err(error) => error,
            };
            if error.status == 413 && batch.len() > 1 {
                let later = batch.split_off(batch.len() / 2);
                self.deliver(batch);
                return self.deliver(later);
            }
            if !error.may_pass() {
                sender.buffer.drop_events(&error.code, events_in(&batch), &error.to_string());
                return sender.buffer.release(&[], &batch, 0, 0);
            }
            sender.buffer.count_retry(error.to_string());
            if !sender.buffer.wait(backoff.next_delay(error.retry_after), false) {
                return;
            }
        }
    }

    fn acknowledge(&mut self, batch: Vec<Entry>, reply: Reply) {
        let (lost, sent): (Vec<_>, Vec<_>) =
            batch.into_iter().partition(|it| reply.refused.contains(&it.sketch));
        let skipped =
            reply.skipped.saturating_sub(lines(&lost).count() as u64).min(events_in(&sent));
        if !lost.is_empty() || skipped > 0 {
            self.sender.buffer.drop_events(
                "skipped",
                skipped + events_in(&lost),
                &reply.warnings.join(" "),
            );
        }
        for entry in &sent {
            let Some(ProcessSketch { counts, .. }) = self.process_sketches.get_mut(&entry.sketch)
            else {
                continue;
            };
            let count = counts
                .remove(&entry.item)
                .unwrap_or(0)
                .saturating_add(entry.inserted - entry.deleted);
            counts.extend((count > 0).then(|| (entry.item.clone(), count)));
        }
        self.sender.buffer.release(&sent, &lost, skipped, reply.late);
    }

    /// Creates each process sketch again, with its counts, if the server has lost it. This runs
    /// before every batch, because the batch would otherwise create a default sketch of that name.
    fn recreate_process_sketches(&mut self) -> Result<(), Error> {
        let specs = self.sender.process_specs.lock().clone();
        for (name, spec) in &specs {
            let sketch = self.process_sketches.entry(name.clone()).or_default();
            if sketch.retry_at.is_some_and(|at| Instant::now() < at) {
                continue;
            }
            let result = sketch.recreate(&self.sender, name, spec);
            match &result {
                Err(error) if error.may_pass() => return result,
                Err(error) if sketch.retry_at.is_none() => {
                    log::warn!("topkd cannot make {name}: {error}")
                }
                _ => {}
            }
            sketch.retry_at = result.is_err().then(|| Instant::now() + third_of_ttl(spec));
            sketch.needs_counts = false;
        }
        Ok(())
    }
}
