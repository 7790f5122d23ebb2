//! What is known under one name, and the one function that changes it.

use bytes::Bytes;
use prost::Message;

use super::command::{Change, Command, unreadable};
use super::keys::{Keys, Outcome};
use crate::error::{Code, Error, Result};
use crate::proto::storage::Saved;
use crate::sketch::{Batch, Sketch};

/// The folded state of one name.
#[derive(Debug, Default)]
pub(crate) struct Contents {
    pub(super) sketch: Option<Box<Sketch>>,
    pub(super) keys: Keys,
    pub(super) last_write_ms: i64,
}

#[derive(Debug, Default)]
pub(super) struct Effect {
    pub(super) outcome: Outcome,
    /// Weight inserted and deleted by events.
    pub(super) weights: [u64; 2],
}

impl Contents {
    /// The fold. Live writes, restarts and cluster takeovers all come through
    /// here, and a refusal changes nothing.
    pub(super) fn apply(&mut self, name: &str, command: Command) -> Result<Effect> {
        let Command { time_ms, key, change } = command;
        if let Some(outcome) = key.map(|key| self.keys.recall(key)).transpose()?.flatten() {
            return Ok(Effect { outcome, ..Effect::default() });
        }
        let is_drop = matches!(change, Change::Drop);
        let mut effect = Effect::default();
        match change {
            Change::Events { batch, skipped, create } => {
                effect = match (&mut self.sketch, create) {
                    (Some(sketch), _) => apply_events(sketch, &batch, time_ms)?,
                    (None, Some(spec)) => {
                        let mut sketch = Box::new(Sketch::new(&spec)?);
                        let effect = apply_events(&mut sketch, &batch, time_ms)?;
                        self.sketch = Some(sketch);
                        effect
                    }
                    (None, None) => return Err(not_found(name)),
                };
                effect.outcome.skipped = skipped;
            }
            Change::Put(sketch) => self.sketch = Some(sketch),
            // A restored sketch starts its ttl anew, or an old backup would vanish at once.
            Change::Restore(contents) => *self = *contents,
            Change::Drop => {
                self.sketch = None;
                self.keys.keep_only_drops();
            }
            Change::Expire => *self = Self::default(),
            Change::Advance => {
                self.keys.expire(time_ms);
                if let Some(sketch) = &mut self.sketch {
                    sketch.advance(time_ms);
                }
                return Ok(effect);
            }
        }
        self.last_write_ms = self.last_write_ms.max(time_ms);
        // A restore may have brought this very key along.
        if let Some(key) = key.filter(|&key| self.keys.recall(key) == Ok(None)) {
            self.keys.remember(key, time_ms, effect.outcome, is_drop);
        }
        Ok(effect)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.sketch.is_none() && self.keys.is_empty()
    }

    /// When everything here is to be forgotten.
    fn expiry_ms(&self) -> Option<i64> {
        match &self.sketch {
            Some(sketch) => {
                sketch.spec().ttl_ms().map(|ttl| self.last_write_ms.saturating_add(ttl))
            }
            None => self.keys.expiry_ms(),
        }
    }

    pub(super) fn is_expired(&self, now_ms: i64) -> bool {
        self.expiry_ms().is_some_and(|expiry| expiry <= now_ms)
    }

    /// When time alone next calls for a command.
    pub(super) fn due_ms(&self) -> Option<i64> {
        let pane = self.sketch.as_ref().and_then(|sketch| sketch.next_expiry_ms());
        [self.expiry_ms(), pane, self.keys.expiry_ms()].into_iter().flatten().min()
    }

    /// The sketch as readers see it: gone at its ttl, even before the sweep.
    pub(super) fn visible(&self, now_ms: i64) -> Option<&Sketch> {
        self.sketch.as_deref().filter(|_| !self.is_expired(now_ms))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.sketch.as_deref().map_or(0, footprint) + self.keys.memory_bytes()
    }

    pub(super) fn encode(&self, name: &str, sequence: u64) -> Vec<u8> {
        Saved {
            name: name.into(),
            sequence,
            sketch: self.sketch.as_ref().map(|sketch| sketch.export()).unwrap_or_default().into(),
            last_write_ms: self.last_write_ms,
            keys: self.keys.encode().into(),
        }
        .encode_to_vec()
    }

    /// Splits a saved record into its fields without copying them.
    pub(crate) fn open(bytes: Bytes) -> Result<Saved> {
        Saved::decode(bytes).map_err(unreadable)
    }

    pub(super) fn decode(saved: &Saved) -> Result<Self> {
        let sketch =
            (!saved.sketch.is_empty()).then(|| Sketch::import(&saved.sketch)).transpose()?;
        let keys = Keys::decode(&saved.keys).ok_or_else(|| unreadable("its keys are malformed"))?;
        Ok(Self { sketch: sketch.map(Box::new), keys, last_write_ms: saved.last_write_ms })
    }
}

fn apply_events(sketch: &mut Sketch, batch: &Batch, time_ms: i64) -> Result<Effect> {
    let applied = sketch.apply(batch, time_ms)?;
    // The limit on a body keeps entry counts within 32 bits.
    let late = applied.late as u32;
    let outcome = Outcome { accepted: batch.len() as u32 - late, late, ..Outcome::default() };
    Ok(Effect { outcome, weights: [applied.inserted, applied.deleted] })
}

pub(super) fn footprint(sketch: &Sketch) -> usize {
    size_of::<Sketch>() + sketch.memory_bytes()
}

pub(super) fn not_found(name: &str) -> Error {
    Code::SketchNotFound.because(format!(
        "there is no sketch named \"{name}\"; create it with PUT /v1/sketches/{name}"
    ))
}
