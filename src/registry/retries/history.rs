//! A write's key and sequence, and a sketch's memory of both.

use serde::{Deserialize, Serialize};

use super::keys::{IdempotencyKeys, Key};
use super::outcome::{Outcome, PastWrite};
use super::producers::{Producers, Sequence};
use crate::error::Result;
use crate::limits::Incident;
use crate::proto::storage::Saved;

/// Identifies a write, so that a retry of it is recognised. A match of either field is enough.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Identity {
    pub(crate) key: Option<Key>,
    pub(crate) sequence: Option<Sequence>,
}

impl Identity {
    pub(crate) fn is_given(self) -> bool {
        self.key.is_some() || self.sequence.is_some()
    }
}

/// What a sketch remembers of earlier writes. Each field is absent when it would be 0.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub(crate) struct RetrySummary {
    /// The idempotency keys that it remembers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) idempotency_keys: Option<u64>,
    /// The producers whose `Topkd-Sequence` it remembers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) producers: Option<u64>,
    /// The memory of both, beside `memory_bytes`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) retry_memory_bytes: Option<u64>,
}

#[derive(Debug, Default)]
pub(crate) struct RetryHistory {
    keys: IdempotencyKeys,
    /// Absent while there are none, which is usual.
    producers: Option<Box<Producers>>,
}

impl RetryHistory {
    pub(crate) fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.producers.is_none()
    }

    pub(crate) fn summary(&self) -> RetrySummary {
        let if_any = |count: usize| (count > 0).then_some(count as u64);
        RetrySummary {
            idempotency_keys: if_any(self.keys.len()),
            producers: self.producers.as_ref().map(|it| it.len() as u64),
            retry_memory_bytes: if_any(self.memory_bytes()),
        }
    }

    /// The outcome of the earlier write with this identity, if there was one.
    pub(crate) fn recall(&self, identity: Identity) -> Result<Option<Outcome>> {
        let by_key = identity.key.map(|key| self.keys.recall(key)).transpose()?.flatten();
        Ok(by_key.or_else(|| self.producers.as_ref()?.recall(identity.sequence?)))
    }

    /// An identity that is known already, because a restore brought it along, is left unchanged.
    pub(crate) fn remember(
        &mut self,
        identity: Identity,
        write: PastWrite,
        key_retention_ms: i64,
    ) -> Option<Incident> {
        let mut incident = None;
        if let Some(key) = identity.key.filter(|&key| self.keys.recall(key) == Ok(None))
            && self.keys.remember(key, write, key_retention_ms)
        {
            incident = Some(Incident::KeyEvicted);
        }
        if let Some(sequence) = identity.sequence
            && let producers = self.producers.get_or_insert_default()
            && producers.recall(sequence).is_none()
            && producers.remember(sequence, write)
        {
            incident = Some(Incident::ProducerEvicted);
        }
        incident
    }

    pub(crate) fn forget_oldest_key(&mut self, now_ms: i64) -> Option<Incident> {
        self.keys.forget_oldest(now_ms).then_some(Incident::KeyEvicted)
    }

    /// The memory that one more key adds after `pending_keys`, which are still being saved. It is
    /// `None` if that is zero, or if the keys are so few that they are worth keeping at any cost.
    pub(crate) fn avoidable_key_growth(&self, pending_keys: usize) -> Option<usize> {
        const FEW_KEYS: usize = 64;
        let growth = self.keys.growth_bound(pending_keys + 1);
        (self.keys.len() >= FEW_KEYS && growth > 0).then_some(growth)
    }

    pub(crate) fn expire(&mut self, now_ms: i64) {
        self.keys.expire(now_ms);
        self.prune_producers(|producers| producers.expire(now_ms));
    }

    pub(crate) fn keep_only_drops(&mut self) {
        self.keys.keep_only_drops();
        self.prune_producers(Producers::keep_only_drops);
    }

    fn prune_producers(&mut self, prune: impl FnOnce(&mut Producers)) {
        self.producers.take_if(|producers| {
            prune(producers);
            producers.len() == 0
        });
    }

    /// When the keys will all have expired, and when the producers will.
    pub(crate) fn expiries_ms(&self) -> impl Iterator<Item = i64> {
        let of_producers = self.producers.as_ref().and_then(|it| it.expiry_ms());
        [self.keys.expiry_ms(), of_producers].into_iter().flatten()
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.keys.memory_bytes() + self.producers.as_ref().map_or(0, |it| it.memory_bytes())
    }

    /// The most memory that remembering `identity` adds after `pending_keys`.
    pub(crate) fn growth_bound(&self, identity: Identity, pending_keys: usize) -> usize {
        let of_sequence = |sequence| match &self.producers {
            Some(producers) => producers.growth_bound(sequence),
            None => Producers::bytes_of(1),
        };
        identity.key.map_or(0, |_| self.keys.growth_bound(pending_keys + 1))
            + identity.sequence.map_or(0, of_sequence)
    }

    /// A saved record in which only the keys and producers are filled.
    pub(crate) fn encode(&self) -> Saved {
        let producers = self.producers.as_ref().map(|it| it.encode()).unwrap_or_default();
        Saved { keys: self.keys.encode().into(), producers: producers.into(), ..Saved::default() }
    }

    /// The most memory that [`Self::decode`] takes.
    pub(crate) fn decode_bound(saved: &Saved) -> usize {
        4 * (saved.keys.len() + saved.producers.len()) + Producers::bytes_of(1)
    }

    pub(crate) fn decode(saved: &Saved) -> Option<Self> {
        let producers = Some(Producers::decode(&saved.producers)?).filter(|it| it.len() > 0);
        Some(Self {
            keys: IdempotencyKeys::decode(&saved.keys)?,
            producers: producers.map(Box::new),
        })
    }
}
