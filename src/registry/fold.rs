//! The one function that changes what is known under a name.

use super::command::{Change, Command};
use super::contents::{Contents, not_found};
use super::keys::Outcome;
use crate::error::Result;
use crate::sketch::{Batch, Sketch, Warnings};

#[derive(Debug, Default)]
pub(super) struct Effect {
    pub(super) outcome: Outcome,
    /// Weight inserted and deleted by events.
    pub(super) weights: [u64; 2],
    pub(super) warnings: Warnings,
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
                    (None, Some(mut sketch)) => {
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
}

fn apply_events(sketch: &mut Sketch, batch: &Batch, time_ms: i64) -> Result<Effect> {
    let applied = sketch.apply(batch, time_ms)?;
    // The limit on a body keeps entry counts within 32 bits.
    let late = applied.late as u32;
    let outcome = Outcome { accepted: batch.len() as u32 - late, late, ..Outcome::default() };
    // Only a batch that deletes is warned, and of excess deletes only the batch that caused them.
    let mut warnings =
        if applied.deleted > 0 { sketch.warning_flags() } else { Warnings::default() };
    warnings.excess_deletes &= applied.excess_deletes > 0;
    Ok(Effect { outcome, weights: [applied.inserted, applied.deleted], warnings })
}
