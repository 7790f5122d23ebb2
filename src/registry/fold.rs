//! The one function that changes what is known under a name.

use super::command::{Change, Command};
use super::contents::{Contents, not_found};
use super::keys::Outcome;
use crate::error::Result;
use crate::limits::Incident;
use crate::sketch::{Batch, Sketch, StoredFormat, Warnings};

#[derive(Debug, Default)]
pub(super) struct Effect {
    pub(super) outcome: Outcome,
    /// Weight that events inserted, deleted, and deleted in excess.
    pub(super) weights: [u64; 3],
    pub(super) warnings: Warnings,
    pub(super) incident: Option<Incident>,
}

impl Contents {
    /// The fold. Live writes, restarts and cluster takeovers all come through
    /// here, and a refusal changes nothing.
    pub(super) fn apply(&mut self, name: &str, command: Command) -> Result<Effect> {
        let Command { time_ms, identity, key_horizon_ms, replaces_key, change } = command;
        if let Some(outcome) = self.retries.recall(identity)? {
            return Ok(Effect { outcome, ..Effect::default() });
        }
        let is_drop = matches!(change, Change::Drop);
        let mut effect = Effect::default();
        match change {
            Change::Events { batch, skipped, create, rules } => {
                effect = match (&mut self.sketch, create) {
                    (Some(sketch), _) => apply_events(sketch, &batch, rules, time_ms)?,
                    (None, Some(mut sketch)) => {
                        let effect = apply_events(&mut sketch, &batch, rules, time_ms)?;
                        self.sketch = Some(sketch);
                        effect
                    }
                    (None, None) => return Err(not_found(name)),
                };
                effect.outcome.skipped = skipped;
            }
            Change::Put(sketch) => self.sketch = Some(sketch),
            Change::Merge(other) => {
                self.sketch.as_mut().ok_or_else(|| not_found(name))?.merge(&other)?
            }
            // A restored sketch starts its ttl anew, or an old backup would vanish at once.
            Change::Restore(contents) => *self = *contents,
            Change::Drop => {
                self.sketch = None;
                self.retries.keep_only_drops();
            }
            Change::Expire => *self = Self::default(),
            Change::Advance => {
                self.retries.expire(time_ms);
                self.sketch.iter_mut().for_each(|sketch| sketch.advance(time_ms));
                return Ok(effect);
            }
            Change::Rewind => {
                self.sketch.iter_mut().for_each(|sketch| sketch.rewind(time_ms));
                self.last_write_ms = self.last_write_ms.min(time_ms);
                return Ok(Effect { incident: Some(Incident::WindowRewound), ..effect });
            }
        }
        self.last_write_ms = self.last_write_ms.max(time_ms);
        let replaced = replaces_key.then(|| self.retries.forget_oldest_key(time_ms)).flatten();
        let evicted =
            self.retries.remember(identity, (time_ms, key_horizon_ms), effect.outcome, is_drop);
        Ok(Effect { incident: effect.incident.or(evicted).or(replaced), ..effect })
    }
}

fn apply_events(
    sketch: &mut Sketch,
    batch: &Batch,
    rules: StoredFormat,
    time_ms: i64,
) -> Result<Effect> {
    let applied = sketch.apply_under(rules, batch, time_ms)?;
    // The limit on a body keeps entry counts within 32 bits.
    let late = applied.late as u32;
    let leap = applied.leapt.then_some(Incident::WindowLeap);
    Ok(Effect {
        outcome: Outcome { accepted: batch.len() as u32 - late, late, ..Outcome::default() },
        weights: [applied.inserted, applied.deleted, applied.excess_deletes],
        warnings: sketch.warnings_after(&applied),
        incident: leap.or(applied.undid_leap.then_some(Incident::LeapUndone)),
    })
}
