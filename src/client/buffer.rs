//! The events that wait to be sent, added up by item. The lock is never held during I/O.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::BuildHasher;
use std::time::{Duration, Instant, SystemTime};

use hashbrown::HashTable;
use parking_lot::{Condvar, Mutex};

use crate::sketch::{MAX_ITEM_BYTES, MAX_TOTAL};

/// A batch is sent early once this much is buffered, and holds about this much at most.
const BATCH_BYTES: usize = 256 << 10;
/// The memory that an entry takes besides its text.
const ENTRY_BYTES: usize = 256;
/// The most items whose dropped inserts are remembered.
const MAX_DEBTS: usize = 10_000;

/// Numbers of events: calls of `insert` and `delete`.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Events that the server has acknowledged.
    pub sent: u64,
    /// Events that were given up.
    pub dropped: u64,
    /// Events that wait to be sent.
    pub buffered: u64,
    /// Entries, each of one or more sent events, that were too old for their window.
    pub late: u64,
    /// Requests that failed and were repeated.
    pub retries: u64,
    /// The cause of the latest drop or retry.
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Insert,
    Delete,
    /// An insert whose caller sends no delete if it is dropped.
    Open,
    /// The delete of an `Open`. Even a full buffer accepts it, or the insert would stay for ever.
    Close,
}

/// An item's events within one second. Its inserts are sent before its deletes.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) sketch: String,
    pub(super) item: String,
    pub(super) time_ms: u64,
    pub(super) inserted: i64,
    pub(super) deleted: i64,
    pub(super) events: u64,
}

impl Entry {
    fn size(&self) -> usize {
        self.sketch.len() + self.item.len() + ENTRY_BYTES
    }
}

#[derive(Default)]
struct State {
    queue: VecDeque<Entry>,
    /// The indices in `queue` of the entries that may still grow.
    growing: HashTable<usize>,
    /// The Unix time of the entries in `growing`.
    second: u64,
    bytes: usize,
    /// How many entries were ever queued, and how many of those have been sent or dropped.
    queued: u64,
    released: u64,
    /// Weight that was dropped from inserts, and so must be taken from their deletes.
    debts: HashMap<(String, String), i64>,
    stats: Stats,
    logged_reasons: HashSet<String>,
    /// Whether the sender should send without waiting for its interval.
    should_send: bool,
    is_closed: bool,
}

impl State {
    /// Changes an item's debt, and returns what it was.
    fn add_debt(&mut self, entry: &Entry, change: i64) -> i64 {
        let key = (entry.sketch.clone(), entry.item.clone());
        let before = self.debts.remove(&key).unwrap_or(0);
        if before.saturating_add(change) > 0 && self.debts.len() < MAX_DEBTS {
            self.debts.insert(key, before.saturating_add(change));
        }
        before
    }

    fn push(&mut self, entry: Entry) {
        self.bytes += entry.size();
        self.queued += 1;
        self.queue.push_back(entry);
    }
}

#[derive(Default)]
pub(super) struct Buffer {
    state: Mutex<State>,
    changed: Condvar,
    hasher: foldhash::fast::RandomState,
    max_bytes: usize,
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Buffer {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { max_bytes, ..Self::default() }
    }

    /// Returns whether the event was accepted.
    pub(super) fn add(&self, sketch: &str, item: &str, weight: u64, kind: Kind) -> bool {
        let added = match (item.len(), weight) {
            (..=MAX_ITEM_BYTES, ..=MAX_TOTAL) => self.try_add(sketch, item, weight as i64, kind),
            _ => Err("an item is longer than 4096 bytes, or a weight is past 2^63 - 1"),
        };
        added.map_err(|reason| self.drop_events(reason, 1, reason)).is_ok()
    }

    fn try_add(
        &self,
        sketch: &str,
        item: &str,
        weight: i64,
        kind: Kind,
    ) -> Result<(), &'static str> {
        let now = now();
        let hash = self.hasher.hash_one((sketch, item));
        let is_delete = matches!(kind, Kind::Delete | Kind::Close);
        let state = &mut *self.state.lock();
        if state.second != now.as_secs() {
            state.second = now.as_secs();
            state.growing.clear();
        }
        let is_same =
            |&at: &usize| state.queue[at].item == item && state.queue[at].sketch == sketch;
        // An insert that went ahead of an excess delete would be cancelled by it.
        let can_grow = |it: &Entry| {
            (is_delete || it.deleted <= it.inserted)
                && it.inserted.max(it.deleted) <= i64::MAX - weight
        };
        let at = match state.growing.find(hash, is_same).copied() {
            Some(at) if can_grow(&state.queue[at]) => at,
            previous => {
                let entry = Entry {
                    sketch: sketch.into(),
                    item: item.into(),
                    time_ms: now.as_millis() as u64,
                    ..Entry::default()
                };
                self.admit(state, &entry, weight, kind)?;
                if let Ok(slot) = state.growing.find_entry(hash, |&at| Some(at) == previous) {
                    slot.remove();
                }
                let hash_at = |&at: &usize| {
                    self.hasher.hash_one((&*state.queue[at].sketch, &*state.queue[at].item))
                };
                state.growing.insert_unique(hash, state.queue.len(), hash_at);
                state.push(entry);
                state.queue.len() - 1
            }
        };
        let entry = &mut state.queue[at];
        *if is_delete { &mut entry.deleted } else { &mut entry.inserted } += weight;
        entry.events += 1;
        state.stats.buffered += 1;
        Ok(())
    }

    fn admit(
        &self,
        state: &mut State,
        entry: &Entry,
        weight: i64,
        kind: Kind,
    ) -> Result<(), &'static str> {
        let after = state.bytes + entry.size();
        let enough = BATCH_BYTES.min(self.max_bytes / 2);
        if state.is_closed {
            return Err("the client is closed");
        }
        if after > self.max_bytes && kind != Kind::Close {
            if kind != Kind::Open {
                state.add_debt(entry, if kind == Kind::Delete { -weight } else { weight });
            }
            return Err("the buffer is full");
        }
        if state.bytes < enough && after >= enough {
            state.should_send = true;
            self.changed.notify_all();
        }
        Ok(())
    }

    /// Counts lost events, and logs each reason once.
    pub(super) fn drop_events(&self, reason: &str, events: u64, detail: &str) {
        let mut state = self.state.lock();
        state.stats.dropped += events;
        state.stats.last_error = Some(detail.into());
        let is_new =
            !state.logged_reasons.contains(reason) && state.logged_reasons.insert(reason.into());
        drop(state);
        if is_new {
            log::warn!("topkd drops events: {detail}");
        }
    }

    pub(super) fn count_retry(&self, cause: String) {
        let stats = &mut self.state.lock().stats;
        stats.retries += 1;
        stats.last_error = Some(cause);
    }

    pub(super) fn wake_sender(&self) {
        self.state.lock().should_send = true;
        self.changed.notify_all();
    }

    /// Waits for at most `time`, and tells whether the buffer is still open.
    pub(super) fn wait(&self, time: Duration, can_be_woken: bool) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while_for(
            &mut state,
            |it| !(it.is_closed || (can_be_woken && it.should_send)),
            time,
        );
        !state.is_closed
    }

    /// Takes the oldest entries, which count against the limit until they are released. Each sketch
    /// in `renewed` first gets an entry of no weight, since any write renews a ttl.
    pub(super) fn take(&self, renewed: Vec<String>) -> Vec<Entry> {
        let mut state = self.state.lock();
        let mut batch = Vec::new();
        let mut size = 0;
        for sketch in renewed {
            state.push(Entry { sketch, time_ms: now().as_millis() as u64, ..Entry::default() });
        }
        state.growing.clear();
        while let Some(mut entry) = state.queue.pop_front_if(|_| size < BATCH_BYTES) {
            if entry.deleted > 0 && !state.debts.is_empty() {
                entry.deleted -= state.add_debt(&entry, -entry.deleted).min(entry.deleted);
            }
            size += entry.size();
            batch.push(entry);
        }
        state.should_send = !state.queue.is_empty();
        batch
    }

    /// Frees entries. The caller has counted the `lost` and the `skipped` as dropped.
    pub(super) fn release(&self, sent: &[Entry], lost: &[Entry], skipped: u64, late: u64) {
        let mut state = self.state.lock();
        if state.is_closed {
            return;
        }
        for entry in lost {
            state.add_debt(entry, entry.inserted - entry.deleted);
        }
        for entry in sent.iter().chain(lost) {
            state.bytes -= entry.size();
            state.stats.buffered -= entry.events;
            state.released += 1;
        }
        state.stats.sent += sent.iter().map(|entry| entry.events).sum::<u64>() - skipped;
        state.stats.late += late;
        self.changed.notify_all();
    }

    pub(super) fn flush(&self, timeout: Duration) -> bool {
        let deadline = Instant::now() + timeout.min(Duration::from_secs(u32::MAX.into()));
        let mut state = self.state.lock();
        let target = state.queued;
        state.should_send = true;
        self.changed.notify_all();
        self.changed.wait_while_until(
            &mut state,
            |it| it.released < target && !it.is_closed,
            deadline,
        );
        state.released >= target
    }

    /// Drops the events that are left, and any that come later.
    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        let left = std::mem::take(&mut state.stats.buffered);
        state.is_closed = true;
        state.queue = VecDeque::new();
        state.growing = HashTable::new();
        drop(state);
        self.changed.notify_all();
        if left > 0 {
            let reason = "the client closed before they were acknowledged";
            self.drop_events(reason, left, reason);
        }
    }

    pub(super) fn stats(&self) -> Stats {
        self.state.lock().stats.clone()
    }
}
