//! Turns a request into a command, or rejects it. Whatever depends on this
//! machine, such as free memory, is decided here, before the log.

use std::sync::Arc;

use bytes::Bytes;

use super::merging;
use crate::error::{Code, Error, Result};
use crate::limits::blocking::LIGHT_BYTES;
use crate::limits::{Budget, Charge, Pool, Reservation, Usage};
use crate::registry::log::Purpose;
use crate::registry::messages::{MergeSource, Request, Write};
use crate::registry::retries::{DEFAULT_KEY_RETENTION_MS, Identity, Outcome, RetryHistory};
use crate::registry::slots::SLOT_OVERHEAD_BYTES;
use crate::registry::state::{Change, Command, StoredState, footprint, not_found, unreadable};
use crate::sketch::{Batch, Load, Patch, Sketch, Spec, StoredFormat};

/// Batches that are prepared and not yet applied.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Backlog {
    pub(super) load: Load,
    pub(super) keys: usize,
    pub(super) batches: usize,
}

impl Backlog {
    pub(super) fn add(&mut self, other: Self) {
        self.load.add(other.load);
        self.keys += other.keys;
        self.batches += other.batches;
    }
}

#[expect(clippy::large_enum_variant, reason = "the large variant is the common one")]
pub(super) enum Decision {
    /// The write is a repeat, or has nothing to change.
    Unchanged(Outcome),
    Prepared(Prepared),
}

pub(super) struct Prepared {
    pub(super) command: Command,
    /// What this command adds to the backlog until it is applied.
    pub(super) backlog: Backlog,
    /// This and `growth` are held until the command is applied and its real cost is known.
    pub(super) request_memory: Reservation,
    pub(super) growth: GrowthReservation,
    /// Why the sketch rejected the first event that was skipped.
    pub(super) rejection: Option<Box<Error>>,
}

impl Prepared {
    pub(super) fn purpose(&self) -> Purpose {
        match self.command.change {
            Change::Drop | Change::Expire => Purpose::Free,
            _ => Purpose::Store { growth_bytes: self.growth.memory.amount() },
        }
    }
}

/// Covers what a command may add, in the server's budget and in the sketch's quotas.
pub(super) struct GrowthReservation {
    memory: Reservation,
    _sketch_count: Option<Reservation>,
    _quota: Charge,
}

pub(super) struct Preparer<'a> {
    pub(super) name: &'a str,
    pub(super) stored: &'a StoredState,
    /// Only batches are prepared while others wait, so for any other write this is empty.
    pub(super) backlog: Backlog,
    pub(super) budget: &'a Arc<Budget>,
    pub(super) quota: &'a Charge,
    pub(super) now_ms: i64,
    pub(super) key_retention_ms: i64,
    /// The newest format that the log takes.
    pub(super) format: StoredFormat,
}

impl Preparer<'_> {
    pub(super) fn prepare(&self, request: Request) -> Result<Decision> {
        let Request { write, identity, mut memory } = request;
        let retries = &self.stored.retries;
        if let Some(outcome) = retries.recall(identity)? {
            return Ok(Decision::Unchanged(outcome));
        }
        // Keys must not fill a quota, or every write would be rejected until they expired.
        let replaces_key = identity.key.is_some()
            && self.format.can_replace_keys()
            && retries
                .avoidable_key_growth(self.backlog.keys)
                .is_some_and(|bytes| self.quota.would_exceed_half(bytes));
        let mut rejection = None;
        let Some(change) = self.change_for(write, &mut memory, &mut rejection)? else {
            return Ok(Decision::Unchanged(Outcome::default()));
        };

        let added = Identity { key: identity.key.filter(|_| !replaces_key), ..identity };
        let retry_bytes = retries.growth_bound(added, self.backlog.keys);
        let mut backlog = Backlog { keys: usize::from(added.key.is_some()), ..Backlog::default() };
        let reserve = |growth_bytes| self.reserve_growth(&change, growth_bytes, retry_bytes);
        let growth = match &change {
            Change::Events { batch, create, .. } => {
                let (load, growth) = self.reserve_for_batch(batch, create.as_deref(), reserve)?;
                backlog = Backlog { load, batches: 1, ..backlog };
                growth
            }
            Change::Put(sketch) => {
                reserve(footprint(sketch).saturating_sub(self.sketch().map_or(0, footprint)))?
            }
            Change::Merge(addition) => reserve(self.existing()?.merge_growth_bound(addition))?,
            Change::Restore(restored) => {
                reserve(restored.memory_bytes().saturating_sub(self.stored.memory_bytes()))?
            }
            // A full server must still be able to drop, so a drop's key is not reserved for.
            Change::Drop => self.reserve_growth(&change, 0, 0)?,
            Change::Expire | Change::Advance | Change::Rewind => reserve(0)?,
        };

        let has_retention = identity.key.is_some() && self.format.has_key_retention();
        let key_retention_ms =
            if has_retention { self.key_retention_ms } else { DEFAULT_KEY_RETENTION_MS };
        let command =
            Command { time_ms: self.now_ms, identity, key_retention_ms, replaces_key, change };
        if command.format() > self.format {
            return Err(Code::Unavailable.because(format!(
                "this write needs format {}, and the cluster stays at format {} while an older node \
                 runs; finish the upgrade",
                command.format(),
                self.format
            )));
        }
        Ok(Decision::Prepared(Prepared {
            command,
            backlog,
            request_memory: memory,
            growth,
            rejection,
        }))
    }

    /// Returns `None` if there is nothing to change. Sets `rejection` if it skips invalid events.
    fn change_for(
        &self,
        write: Write,
        memory: &mut Reservation,
        rejection: &mut Option<Box<Error>>,
    ) -> Result<Option<Change>> {
        Ok(Some(match write {
            Write::Events { mut batch, mut skipped, skip_invalid, create } => {
                let create = create.filter(|_| self.sketch().is_none());
                let create = create.map(|spec| self.create(&spec)).transpose()?;
                let sketch = create.as_deref().map_or_else(|| self.existing(), Ok)?;
                match sketch.check(&batch, self.now_ms) {
                    Err(error) if skip_invalid => {
                        memory.grow(2 * batch.memory_bytes())?;
                        let valid = sketch.without_invalid_events(&batch, self.now_ms);
                        skipped += (batch.len() - valid.len()) as u32;
                        batch = valid;
                        *rejection = Some(Box::new(error.into()));
                    }
                    checked => checked?,
                }
                Change::Events { batch, skipped, create, rules: self.format }
            }
            Write::Create(spec) => match self.sketch() {
                None => Change::Put(self.create(&spec)?),
                Some(sketch) if *sketch.spec() == *spec => return Ok(None),
                Some(sketch) => return Err(self.exists_with(sketch.spec())),
            },
            Write::Patch(patch) => self.patch(&patch, memory)?,
            Write::Reset => {
                Change::Put(Box::new(Sketch::from_resolved(self.existing()?.spec().clone())?))
            }
            Write::Drop => self.existing().map(|_| Change::Drop)?,
            Write::Merge(exports) => {
                let merged = self.merge(&exports, memory);
                merged.map_err(|error| {
                    self.budget.permanent_if_oversized(error, merging::bytes_of(&exports))
                })?
            }
            Write::Restore { saved, replace } => self.restore(saved, replace, memory)?,
            Write::Recall | Write::RestorePiece { .. } => return Err(not_found(self.name)),
            Write::Maintain => return Ok(self.maintenance()),
        }))
    }

    /// Reserves a loose bound on the batch's growth, or a tight bound if the loose one does not
    /// fit. Also returns the load that the bound came from.
    fn reserve_for_batch(
        &self,
        batch: &Batch,
        new_sketch: Option<&Sketch>,
        reserve: impl Fn(usize) -> Result<GrowthReservation>,
    ) -> Result<(Load, GrowthReservation)> {
        let sketch = new_sketch.map_or_else(|| self.existing(), Ok)?;
        let base_bytes = new_sketch.map_or(0, footprint);
        let growth_bound = |load| {
            let mut total = self.backlog.load;
            total.add(load);
            sketch.growth_bound(total)
        };
        let load = Load::of(batch);
        // A cluster's log claims space by the reservation, and cannot ask for a tighter one.
        let needs_tight_bound = new_sketch.is_some() && load.long_bytes > LIGHT_BYTES;
        if !needs_tight_bound && let Ok(reserved) = reserve(base_bytes + growth_bound(load)) {
            return Ok((load, reserved));
        }
        // Looking every item up costs as much as applying the batch, so it is a last resort.
        let load = sketch.size_of_new_items(batch, self.now_ms);
        let growth_bytes = if load.events() == 0 { 0 } else { growth_bound(load) };
        Ok((load, reserve(base_bytes + growth_bytes)?))
    }

    /// Reserves `growth_bytes` for the sketch and `retry_bytes` for the write's identity.
    fn reserve_growth(
        &self,
        change: &Change,
        growth_bytes: usize,
        retry_bytes: usize,
    ) -> Result<GrowthReservation> {
        let sketch = self.sketch();
        let is_restore = matches!(change, Change::Restore(_));
        let creates = sketch.is_none()
            && self.backlog.batches == 0
            && matches!(change, Change::Events { .. } | Change::Put(_) | Change::Restore(_));
        if growth_bytes > 0 && !is_restore {
            let after = sketch.map_or(0, footprint).saturating_add(growth_bytes) as u64;
            // A sketch may always grow to its planned size, plus the few bytes that a plan omits.
            let planned =
                sketch.map(|it| it.spec().full_bytes().saturating_add(LIGHT_BYTES as u64));
            if planned.is_none_or(|planned| after > planned) {
                self.budget.check_sketch(after, "after this write")?;
            }
        }
        // A key must not stop a write that needs no other memory, so it may exceed the limit by
        // about 3%. A restore may too, since it brings back keys that did so.
        let may_overdraw = (growth_bytes == 0 && !creates) || is_restore;
        let bytes =
            growth_bytes.saturating_add(retry_bytes + usize::from(creates) * SLOT_OVERHEAD_BYTES);
        let _quota = self.quota.reserve(Usage { bytes, sketches: creates.into() }, may_overdraw)?;
        let _sketch_count = creates.then(|| self.budget.reserve(Pool::Sketches, 1)).transpose()?;
        let mut memory = self.budget.empty_reservation(Pool::Stored);
        let overdraft = if may_overdraw { self.budget.limit(Pool::Stored) / 32 } else { 0 };
        memory.resize_within(bytes, overdraft + usize::from(is_restore) * retry_bytes)?;
        Ok(GrowthReservation { memory, _sketch_count, _quota })
    }

    fn sketch(&self) -> Option<&Sketch> {
        self.stored.sketch.as_deref()
    }

    fn existing(&self) -> Result<&Sketch> {
        self.sketch().ok_or_else(|| not_found(self.name))
    }

    fn create(&self, spec: &Spec) -> Result<Box<Sketch>> {
        let sketch = Sketch::from_resolved(spec.clone())?;
        self.budget.check_plan(spec.full_bytes())?;
        Ok(Box::new(sketch))
    }

    fn exists_with(&self, spec: &Spec) -> Error {
        let spec = serde_json::to_string(spec).unwrap_or_default();
        Code::SketchExists.because(format!(
            "sketch \"{}\" exists with another spec, {spec}; drop it first or choose another name",
            self.name
        ))
    }

    fn maintenance(&self) -> Option<Change> {
        if self.stored.is_expired(self.now_ms) {
            Some(Change::Expire)
        } else if self.stored.is_ahead_of(self.now_ms) && self.format.can_rewind_windows() {
            Some(Change::Rewind)
        } else {
            self.stored.due_ms().is_some_and(|due| due <= self.now_ms).then_some(Change::Advance)
        }
    }

    fn patch(&self, patch: &Patch, memory: &mut Reservation) -> Result<Change> {
        let sketch = self.existing()?;
        let spec = sketch.spec().patched(patch)?;
        let mut bytes = footprint(sketch);
        if spec.capacity != sketch.spec().capacity {
            bytes = bytes.max(self.create(&spec)?.merge_growth_bound(sketch));
        }
        // This covers the copy, a merge's scratch space, and the log record.
        memory.grow(bytes.saturating_mul(3))?;
        Ok(Change::Put(Box::new(sketch.with_spec(spec)?)))
    }

    /// A small target is merged in a copy, and the copy is logged. For a large target, only what
    /// is added to it is logged.
    fn merge(&self, exports: &[MergeSource], memory: &mut Reservation) -> Result<Change> {
        let target = self.sketch();
        if let (Some(target), [_]) = (target, exports)
            && footprint(target) > LIGHT_BYTES
            && self.format.has_merge_commands()
        {
            let addition = merging::merge_one_by_one(None, exports, self.now_ms, memory)?;
            target.check_merge(&addition)?;
            // Applying the merge holds the old table and the union at the same time.
            memory.grow(footprint(target) + footprint(&addition))?;
            return Ok(Change::Merge(Box::new(addition)));
        }
        let base_bytes = memory.amount();
        let merged = merging::merge_one_by_one(target, exports, self.now_ms, memory)?;
        if target.is_none() {
            self.budget.check_plan(merged.spec().full_bytes())?;
            // The new sketch is reserved for as growth, so the request covers only its log record.
            memory.force(base_bytes + footprint(&merged));
        }
        Ok(Change::Put(Box::new(merged)))
    }

    fn restore(&self, saved: Bytes, replace: bool, memory: &mut Reservation) -> Result<Change> {
        if self.sketch().is_some() && !replace {
            return Err(Code::SketchExists.because(format!(
                "sketch \"{}\" exists; drop it first or restore with replace",
                self.name
            )));
        }
        let base_bytes = memory.amount();
        let saved_bytes = saved.len();
        let saved = StoredState::open(saved)?;
        let bound =
            Sketch::import_bound(&saved.sketch)?.saturating_add(RetryHistory::decode_bound(&saved));
        memory
            .grow(bound)
            .map_err(|error| self.budget.permanent_if_oversized(error, saved_bytes))?;
        let restored = StoredState::decode(&saved)?;
        let retry_bytes = saved.keys.len() + saved.producers.len();
        drop(saved);
        let sketch = restored.sketch.as_ref().ok_or_else(|| unreadable("it holds no sketch"))?;
        self.budget.check_plan(sketch.spec().full_bytes())?;
        // The request covers the log record, which is as large as the body that was just freed.
        // It also covers the part of the new state that is not reserved for as growth.
        let replaced_bytes = restored.memory_bytes().min(self.stored.memory_bytes());
        memory.force(base_bytes + saved_bytes + retry_bytes + replaced_bytes);
        Ok(Change::Restore(Box::new(restored)))
    }
}
