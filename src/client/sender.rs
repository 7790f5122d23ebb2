//! The thread that sends a buffer's entries, one batch at a time.

use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Options;
use super::buffer::{Buffer, Entry};
use super::transport::{Error, Transport, sketch_path};
use crate::sketch::Spec;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_ASKED_PAUSE: Duration = Duration::from_secs(60);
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

#[derive(Deserialize)]
pub(super) struct Created {
    pub(super) created: bool,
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
    pub(super) transport: Transport,
    producer: String,
    own_specs: Mutex<BTreeMap<String, Spec>>,
}

impl Sender {
    pub(super) fn start(transport: Transport, options: &Options) -> Result<Arc<Self>, Error> {
        // The standard hasher takes its keys from the system's randomness.
        let producer =
            format!("{:016x}", std::hash::RandomState::new().hash_one(std::process::id()));
        let buffer = Buffer::new(options.max_buffer_bytes);
        let sender = Arc::new(Self { buffer, transport, producer, own_specs: Mutex::default() });
        let (worker, interval) = (
            Worker { sender: sender.clone(), sequence: 0, own: HashMap::new() },
            options.flush_interval,
        );
        let thread =
            std::thread::Builder::new().name("topkd".into()).spawn(move || worker.run(interval));
        thread.map(|_| sender).map_err(|cause| Error::new("no_thread", cause))
    }

    /// Its name. From now on it is kept alive.
    pub(super) fn own_sketch(&self, prefix: &str, spec: Spec) -> String {
        let name = format!("{prefix}{}", self.producer);
        self.own_specs.lock().entry(name.clone()).or_insert_with(|| {
            self.buffer.hurry();
            spec
        });
        name
    }
}

/// A sketch of this process alone, with the counts that the server has acknowledged.
#[derive(Default)]
struct OwnSketch {
    held: HashMap<String, i64>,
    /// After a refusal, when to ask again.
    retry_at: Option<Instant>,
    is_new: bool,
}

struct Worker {
    sender: Arc<Sender>,
    sequence: u64,
    own: HashMap<String, OwnSketch>,
}

fn third_of_ttl(spec: &Spec) -> Duration {
    Duration::from_millis(spec.ttl_ms().unwrap_or_default().unsigned_abs() / 3)
}

impl Worker {
    fn run(mut self, mut interval: Duration) {
        while self.sender.buffer.wait(interval, true) {
            let specs = self.sender.own_specs.lock().clone();
            interval = specs.values().map(third_of_ttl).fold(interval, Duration::min);
            self.deliver(self.sender.buffer.take(specs.into_keys().collect()));
        }
    }

    fn deliver(&mut self, mut batch: Vec<Entry>) {
        self.sequence += 1;
        let (sender, mut pause) = (self.sender.clone(), FIRST_PAUSE);
        let sequence = format!("{}:{}", sender.producer, self.sequence);
        while !batch.is_empty() {
            let post = |()| {
                sender.transport.call(
                    "POST",
                    ROUTE,
                    Some(&lines(&batch).collect::<Vec<_>>()),
                    Some(&sequence),
                )
            };
            let error = match self.renew_own_sketches().and_then(post) {
                Ok(reply) => return self.acknowledge(batch, reply),
                Err(error) => error,
            };
            if error.status == 413 && batch.len() > 1 {
                let later = batch.split_off(batch.len() / 2);
                return [batch, later].into_iter().for_each(|half| self.deliver(half));
            }
            if !error.may_pass() {
                sender.buffer.drop_events(&error.code, events_in(&batch), &error.to_string());
                return sender.buffer.settle(&[], &batch, 0, 0);
            }
            sender.buffer.note_retry(error.to_string());
            let jittered = pause.mul_f64(0.5 + fastrand::f64() / 2.0);
            if !sender.buffer.wait(error.retry_after.min(LONGEST_ASKED_PAUSE) + jittered, false) {
                return;
            }
            pause = LONGEST_PAUSE.min(2 * pause);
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
            let Some(OwnSketch { held, .. }) = self.own.get_mut(&entry.sketch) else { continue };
            let count = held
                .remove(&entry.item)
                .unwrap_or(0)
                .saturating_add(entry.inserted - entry.deleted);
            held.extend((count > 0).then(|| (entry.item.clone(), count)));
        }
        self.sender.buffer.settle(&sent, &lost, skipped, reply.late);
    }

    /// Makes each again, with its counts, if the server has lost it. This comes before every
    /// batch, since the batch would make a plain sketch in its place.
    fn renew_own_sketches(&mut self) -> Result<(), Error> {
        let Sender { transport, producer, own_specs, .. } = &*self.sender;
        let specs = own_specs.lock().clone();
        for (sketch, spec) in &specs {
            let own = self.own.entry(sketch.clone()).or_default();
            if own.retry_at.is_some_and(|at| Instant::now() < at) {
                continue;
            }
            let renewed = transport.call("PUT", &sketch_path(sketch), Some(spec), None).and_then(
                |Created { created }| {
                    own.is_new |= created;
                    if !own.is_new || own.held.is_empty() {
                        return Ok(());
                    }
                    let held: Vec<_> = own
                        .held
                        .iter()
                        .map(|(item, &weight)| Line { sketch, item, weight, time: None })
                        .collect();
                    transport
                        .call::<Reply>(
                            "POST",
                            ROUTE,
                            Some(&held),
                            Some(&format!("{producer}.again:1")),
                        )
                        .map(drop)
                },
            );
            match &renewed {
                Err(error) if error.may_pass() => return renewed,
                Err(error) if own.retry_at.is_none() => {
                    log::warn!("topkd cannot make {sketch}: {error}")
                }
                _ => {}
            }
            own.retry_at = renewed.is_err().then(|| Instant::now() + third_of_ttl(spec));
            own.is_new = false;
        }
        Ok(())
    }
}
