//! The idempotency keys that one sketch remembers. A replay must rebuild the same keys, so the
//! default retention and the hashes here are part of the stored format.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use hashbrown::HashTable;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_128};

use super::outcome::{Outcome, PastWrite};
use crate::error::{Code, Result};
use crate::sketch::{ARRIVAL, Batch, Weights};

/// Every stored key expires this long after its time. To give a key another retention, its time
/// is shifted by the difference.
pub(crate) const DEFAULT_KEY_RETENTION_MS: i64 = 24 * 60 * 60 * 1000;
/// Beyond this many, each new key evicts the oldest.
const MAX_KEYS: usize = 100_000;
const ENTRY_BYTES: usize = 48;

/// Hashes of an idempotency key and of the request that it came with.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Key {
    id: [u8; 16],
    fingerprint: u64,
}

impl Key {
    pub(crate) fn new(key: &[u8], operation: &str, request: &[u8]) -> Self {
        Self::hashing(key, operation, |hasher| hasher.update(request))
    }

    /// Hashes the decoded events, so a retry may change format or protocol.
    pub(crate) fn for_batch(key: &[u8], batch: &Batch) -> Self {
        Self::hashing(key, "events", |hasher| {
            hasher.update(&(batch.len() as u64).to_le_bytes());
            hash_column(hasher, batch.ends().iter().map(|end| end.to_le_bytes()));
            hasher.update(batch.text());
            let weights = (0..batch.len()).map(|index| batch.weight(index));
            if *batch.weights() != Weights::AllInserts && weights.clone().any(|weight| weight != 1)
            {
                hasher.update(b"w");
                hash_column(hasher, weights.map(i64::to_le_bytes));
            }
            if batch.times_ms().iter().any(|&time| time != ARRIVAL) {
                hasher.update(b"t");
                hash_column(hasher, batch.times_ms().iter().map(|time| time.to_le_bytes()));
            }
        })
    }

    fn hashing(key: &[u8], operation: &str, request: impl FnOnce(&mut Xxh3Default)) -> Self {
        let mut hasher = Xxh3Default::new();
        hasher.update(operation.as_bytes());
        hasher.update(&[0]);
        request(&mut hasher);
        Self { id: xxh3_128(key).to_le_bytes(), fingerprint: hasher.digest() }
    }

    pub(crate) fn to_bytes(self) -> Vec<u8> {
        [&self.id[..], &self.fingerprint.to_le_bytes()].concat()
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (id, fingerprint) = bytes.split_first_chunk()?;
        Some(Self { id: *id, fingerprint: u64::from_le_bytes(fingerprint.try_into().ok()?) })
    }
}

fn hash_column<const N: usize>(
    hasher: &mut Xxh3Default,
    mut values: impl Iterator<Item = [u8; N]>,
) {
    let mut block = [[0; N]; 256];
    loop {
        let filled = block.iter_mut().zip(&mut values).map(|(cell, value)| *cell = value).count();
        hasher.update(block[..filled].as_flattened());
        if filled < block.len() {
            return;
        }
    }
}

#[derive(Debug, Clone, Copy)]
struct Remembered {
    key: Key,
    write: PastWrite,
}

impl Remembered {
    fn expiry_ms(&self) -> i64 {
        self.write.time_ms.saturating_add(DEFAULT_KEY_RETENTION_MS)
    }
}

/// A queue of keys, oldest first. The index finds a key's serial number, which wraps around, and
/// `first_serial` turns that into a position in the queue.
#[derive(Debug, Default)]
pub(super) struct IdempotencyKeys {
    queue: VecDeque<Remembered>,
    first_serial: u32,
    index: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
}

impl IdempotencyKeys {
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.queue.len()
    }

    /// The outcome of the write that first used this key, if there was one.
    pub(super) fn recall(&self, key: Key) -> Result<Option<Outcome>> {
        let entry = |serial: u32| &self.queue[serial.wrapping_sub(self.first_serial) as usize];
        let found = self.index.find(self.hasher.hash_one(key.id), |&at| entry(at).key.id == key.id);
        match found.map(|&serial| entry(serial)) {
            None => Ok(None),
            Some(first) if first.key == key => {
                Ok(Some(Outcome { duplicate: true, ..first.write.outcome }))
            }
            Some(_) => Err(Code::KeyReused.because(
                "this Idempotency-Key was used on this sketch with another request; \
                 give each request a key of its own",
            )),
        }
    }

    /// Returns whether another key was evicted before it had expired.
    pub(super) fn remember(&mut self, key: Key, mut write: PastWrite, retention_ms: i64) -> bool {
        self.expire(write.time_ms);
        let is_full = self.queue.len() == MAX_KEYS;
        write.time_ms = write.time_ms.saturating_add(retention_ms - DEFAULT_KEY_RETENTION_MS);
        self.push(Remembered { key, write });
        is_full
    }

    /// Returns whether the key had not expired yet.
    pub(super) fn forget_oldest(&mut self, now_ms: i64) -> bool {
        let is_early = self.queue.front().is_some_and(|oldest| now_ms < oldest.expiry_ms());
        self.pop();
        is_early
    }

    fn push(&mut self, entry: Remembered) {
        if self.queue.len() == MAX_KEYS {
            self.pop();
        }
        let Self { queue, first_serial, index, hasher } = self;
        let serial = first_serial.wrapping_add(queue.len() as u32);
        queue.push_back(entry);
        let hash =
            |at: &u32| hasher.hash_one(queue[at.wrapping_sub(*first_serial) as usize].key.id);
        index.insert_unique(hash(&serial), serial, hash);
    }

    fn pop(&mut self) {
        let Some(oldest) = self.queue.pop_front() else { return };
        let hash = self.hasher.hash_one(oldest.key.id);
        if let Ok(found) = self.index.find_entry(hash, |&serial| serial == self.first_serial) {
            found.remove();
        }
        self.first_serial = self.first_serial.wrapping_add(1);
    }

    pub(super) fn expire(&mut self, now_ms: i64) {
        while self.queue.front().is_some_and(|oldest| oldest.expiry_ms() <= now_ms) {
            self.pop();
        }
        if self.queue.is_empty() && self.queue.capacity() > 0 {
            *self = Self::default();
        } else if self.queue.len() < self.queue.capacity() / 8 {
            self.rebuild(|_| true);
        }
    }

    /// When the first key and the last will both have expired.
    pub(super) fn expiry_ms(&self) -> Option<i64> {
        let (first, last) = self.queue.front().zip(self.queue.back())?;
        Some(first.expiry_ms().max(last.expiry_ms()))
    }

    /// Dropping a sketch forgets its keys, except those of drops. That way a retried drop
    /// cannot hit a new sketch of the same name.
    pub(super) fn keep_only_drops(&mut self) {
        self.rebuild(|entry| entry.write.is_drop);
    }

    /// Moves the entries to keep into new allocations that fit them.
    fn rebuild(&mut self, keep: fn(&Remembered) -> bool) {
        for entry in std::mem::take(self).queue.into_iter().filter(keep) {
            self.push(entry);
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.queue.capacity() * size_of::<Remembered>() + self.index.allocation_size()
    }

    pub(super) fn growth_bound(&self, new_keys: usize) -> usize {
        let needed = (self.queue.len() + new_keys).min(MAX_KEYS);
        if new_keys == 0 || needed <= self.queue.capacity() {
            return 0;
        }
        let with_index = size_of::<Remembered>() + 16;
        (needed.next_power_of_two().max(4) * with_index).saturating_sub(self.memory_bytes())
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.queue.len() * ENTRY_BYTES);
        for Remembered { key, write } in &self.queue {
            bytes.extend(key.id);
            bytes.extend(key.fingerprint.to_le_bytes());
            bytes.extend(write.encode());
        }
        bytes
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.as_chunks::<ENTRY_BYTES>() else { return None };
        let mut keys = Self::default();
        for entry in entries {
            let (key, rest) = entry.split_last_chunk()?;
            let key = Key::from_bytes(key)?;
            let write = PastWrite::decode(rest)?;
            if keys.recall(key) != Ok(None) {
                return None;
            }
            keys.push(Remembered { key, write });
        }
        Some(keys)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: usize) -> Key {
        Key::new(&number.to_le_bytes(), "test", b"")
    }

    #[test]
    fn only_the_latest_keys_are_kept_in_bounded_memory() {
        let mut keys = IdempotencyKeys { first_serial: u32::MAX - 5, ..IdempotencyKeys::default() };
        for number in 0..2 * MAX_KEYS {
            keys.remember(key(number), PastWrite::default(), DEFAULT_KEY_RETENTION_MS);
        }
        assert!(keys.memory_bytes() < 9 << 20, "{}", keys.memory_bytes());
        for keys in [&keys, &IdempotencyKeys::decode(&keys.encode()).unwrap()] {
            assert_eq!(keys.recall(key(MAX_KEYS - 1)), Ok(None));
            assert!(keys.recall(key(MAX_KEYS)).unwrap().unwrap().duplicate);
        }
    }

    #[test]
    fn a_key_lasts_for_its_retention() {
        let mut keys = IdempotencyKeys::default();
        keys.remember(
            key(1),
            PastWrite { time_ms: 1000, ..PastWrite::default() },
            DEFAULT_KEY_RETENTION_MS,
        );
        keys.expire(999 + DEFAULT_KEY_RETENTION_MS);
        assert!(keys.recall(key(1)).unwrap().is_some());
        keys.expire(1000 + DEFAULT_KEY_RETENTION_MS);
        assert_eq!((keys.recall(key(1)), keys.memory_bytes()), (Ok(None), 0));
    }

    #[test]
    fn a_fingerprint_follows_the_events_and_not_their_layout() {
        let of = |text: &str, ends: &[u32], weights: Weights, times: &[i64]| {
            let batch = Batch::from_columns(text.into(), ends.into(), weights, times.into());
            Key::for_batch(b"k", &batch.unwrap())
        };
        let plain = of("abc", &[1, 3], Weights::AllInserts, &[]);
        assert_eq!(plain, of("abc", &[1, 3], Weights::Each(vec![1, 1]), &[ARRIVAL; 2]));
        assert_ne!(plain, of("abc", &[2, 3], Weights::AllInserts, &[]));
        assert_ne!(plain, of("abc", &[1, 3], Weights::AllDeletes, &[]));
        assert_ne!(plain, of("abc", &[1, 3], Weights::AllInserts, &[ARRIVAL, 5]));
    }
}
