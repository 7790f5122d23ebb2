//! The highest sequence number of each producer that writes to one sketch. A replay must rebuild
//! the same producers, so the limits and the hash here are part of the stored format.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::outcome::{Outcome, PastWrite};
use crate::error::{Code, Result};

/// A producer is forgotten this long after its last write.
const RETENTION_MS: i64 = 7 * 24 * 60 * 60 * 1000;
const MAX_PRODUCERS: usize = 10_000;
const MAX_NAME_BYTES: usize = 200;
const ENTRY_BYTES: usize = 48;
/// The memory of one producer in both trees, whose nodes are at least half full.
const PRODUCER_BYTES: usize = 160;
/// The first node of each tree.
const ROOT_BYTES: usize = 1024;

type ProducerId = [u8; 16];

/// A producer, and the number that it gave to one write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sequence {
    producer: ProducerId,
    number: u64,
}

impl Sequence {
    /// Reads `PRODUCER:N`.
    pub(crate) fn parse(text: &[u8]) -> Result<Self> {
        let parts = str::from_utf8(text).ok().and_then(|text| text.rsplit_once(':'));
        let parts = parts.filter(|(producer, number)| {
            (1..=MAX_NAME_BYTES).contains(&producer.len()) && !number.starts_with('+')
        });
        let parsed = parts.and_then(|(producer, number)| Some((producer, number.parse().ok()?)));
        let (producer, number) = parsed.ok_or_else(|| {
            Code::InvalidParameter.because(format!(
                "a Topkd-Sequence is PRODUCER:N, with a name of 1 to {MAX_NAME_BYTES} bytes and a \
                 whole number below 2^64"
            ))
        })?;
        Ok(Self { producer: xxh3_128(producer.as_bytes()).to_le_bytes(), number })
    }

    /// The same number under a producer derived from `scope`, so that each scope is counted apart.
    pub(crate) fn within(self, scope: &str) -> Self {
        Self {
            producer: xxh3_128(&[&self.producer, scope.as_bytes()].concat()).to_le_bytes(),
            ..self
        }
    }

    pub(crate) fn to_bytes(self) -> Vec<u8> {
        [&self.producer[..], &self.number.to_le_bytes()].concat()
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (producer, number) = bytes.split_first_chunk()?;
        Some(Self { producer: *producer, number: u64::from_le_bytes(number.try_into().ok()?) })
    }
}

#[derive(Debug, Clone, Copy)]
struct LastWrite {
    number: u64,
    write: PastWrite,
}

#[derive(Debug, Default)]
pub(super) struct Producers {
    last: BTreeMap<ProducerId, LastWrite>,
    by_time: BTreeSet<(i64, ProducerId)>,
}

impl Producers {
    pub(super) fn len(&self) -> usize {
        self.last.len()
    }

    /// A repeat of the latest write gets its outcome. A repeat of an earlier write gets zero counts.
    pub(super) fn recall(&self, sequence: Sequence) -> Option<Outcome> {
        let last =
            self.last.get(&sequence.producer).filter(|last| sequence.number <= last.number)?;
        let outcome =
            if sequence.number == last.number { last.write.outcome } else { Outcome::default() };
        Some(Outcome { duplicate: true, ..outcome })
    }

    /// Returns whether another producer was evicted before it had expired.
    pub(super) fn remember(&mut self, sequence: Sequence, mut write: PastWrite) -> bool {
        self.expire(write.time_ms);
        let before = self.last.get(&sequence.producer);
        write.is_drop |= before.is_some_and(|last| last.write.is_drop);
        let is_full = before.is_none() && self.len() >= MAX_PRODUCERS;
        if is_full {
            self.pop();
        }
        self.put(sequence.producer, LastWrite { number: sequence.number, write });
        is_full
    }

    fn put(&mut self, producer: ProducerId, last: LastWrite) {
        if let Some(before) = self.last.insert(producer, last) {
            self.by_time.remove(&(before.write.time_ms, producer));
        }
        self.by_time.insert((last.write.time_ms, producer));
    }

    fn pop(&mut self) {
        if let Some((_, producer)) = self.by_time.pop_first() {
            self.last.remove(&producer);
        }
    }

    pub(super) fn expire(&mut self, now_ms: i64) {
        while self
            .by_time
            .first()
            .is_some_and(|(time_ms, _)| time_ms.saturating_add(RETENTION_MS) <= now_ms)
        {
            self.pop();
        }
    }

    /// When every producer will have been idle for too long.
    pub(super) fn expiry_ms(&self) -> Option<i64> {
        self.by_time.last().map(|(time_ms, _)| time_ms.saturating_add(RETENTION_MS))
    }

    /// Dropping a sketch forgets its producers, except those that have dropped it. That way a
    /// retried drop cannot hit a new sketch of the same name.
    pub(super) fn keep_only_drops(&mut self) {
        self.last.retain(|_, last| last.write.is_drop);
        self.by_time.retain(|(_, producer)| self.last.contains_key(producer));
    }

    pub(super) fn memory_bytes(&self) -> usize {
        Self::bytes_of(self.len())
    }

    /// The memory of this many producers.
    pub(super) fn bytes_of(producers: usize) -> usize {
        usize::from(producers > 0) * ROOT_BYTES + producers * PRODUCER_BYTES
    }

    pub(super) fn growth_bound(&self, sequence: Sequence) -> usize {
        let after = self.len() + usize::from(!self.last.contains_key(&sequence.producer));
        Self::bytes_of(after.min(MAX_PRODUCERS)).saturating_sub(self.memory_bytes())
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len() * ENTRY_BYTES);
        for (&producer, &LastWrite { number, write }) in &self.last {
            bytes.extend(Sequence { producer, number }.to_bytes());
            bytes.extend(write.encode());
        }
        bytes
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.as_chunks::<ENTRY_BYTES>() else { return None };
        let mut producers = Self::default();
        for entry in entries.iter().take(MAX_PRODUCERS) {
            let (sequence, rest) = entry.split_last_chunk()?;
            let Sequence { producer, number } = Sequence::from_bytes(sequence)?;
            producers.put(producer, LastWrite { number, write: PastWrite::decode(rest)? });
        }
        (producers.len() == entries.len()).then_some(producers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sequence(producer: usize, number: u64) -> Sequence {
        Sequence::parse(format!("host:{producer}:{number}").as_bytes()).unwrap()
    }

    fn write_at(time_ms: i64) -> PastWrite {
        PastWrite { time_ms, ..PastWrite::default() }
    }

    #[test]
    fn the_longest_idle_producer_goes_first_and_any_goes_after_a_week() {
        let mut producers = Producers::default();
        for at in 0..MAX_PRODUCERS {
            assert!(!producers.remember(sequence(at, 5), write_at(at as i64)));
        }
        assert!(!producers.remember(sequence(0, 6), write_at(20_000)));
        assert!(producers.remember(sequence(MAX_PRODUCERS, 1), write_at(20_000)));
        let mut producers = Producers::decode(&producers.encode()).unwrap();
        let is_known =
            |producers: &Producers, at, number| producers.recall(sequence(at, number)).is_some();
        assert!(is_known(&producers, 0, 6) && !is_known(&producers, 0, 7));
        assert!(is_known(&producers, 2, 0) && !is_known(&producers, 1, 5));
        producers.expire(19_999 + RETENTION_MS);
        assert_eq!((producers.len(), producers.expiry_ms()), (2, Some(20_000 + RETENTION_MS)));
    }
}
