//! What a write did, and the form in which that is remembered.

use serde::{Deserialize, Serialize};

/// What a write did. A repeat of the write gets the same counts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub(crate) accepted: u32,
    pub(crate) skipped: u32,
    pub(crate) late: u32,
    pub(crate) duplicate: bool,
}

/// What is remembered with a key or a producer.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct PastWrite {
    pub(crate) time_ms: i64,
    pub(crate) outcome: Outcome,
    /// For a producer, whether any of its writes was a drop.
    pub(crate) is_drop: bool,
}

impl PastWrite {
    pub(super) fn encode(self) -> impl Iterator<Item = u8> {
        let Outcome { accepted, skipped, late, .. } = self.outcome;
        let words = [accepted, skipped, late, u32::from(self.is_drop)];
        self.time_ms.to_le_bytes().into_iter().chain(words.into_iter().flat_map(u32::to_le_bytes))
    }

    pub(super) fn decode(bytes: &[u8; 24]) -> Option<Self> {
        let (time_ms, words) = bytes.split_first_chunk()?;
        let words: [[u8; 4]; 4] = words.as_chunks().0.try_into().ok()?;
        let [accepted, skipped, late, is_drop] = words.map(u32::from_le_bytes);
        let outcome = Outcome { accepted, skipped, late, duplicate: false };
        Some(Self { time_ms: i64::from_le_bytes(*time_ms), outcome, is_drop: is_drop != 0 })
    }
}
