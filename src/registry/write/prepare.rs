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
use crate::registry::retries::{
    DEFAULT_KEY_RETENTION_MS, Identity, Outcome, PlacementRecord, RetryHistory,
};
use crate::registry::slots::SLOT_OVERHEAD_BYTES;
use crate::registry::state::{Change, Command, StoredState, footprint, not_found, unreadable};
use crate::sketch::{Batch, Load, Patch, Sketch, Spec, StoredFormat};

/// In format 2, a sketch keeps this many keys however short of memory the server is.
const FEW_KEYS: usize = 64;

/// Batches that are prepared and not yet applied.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Backlog {
    pub(super) load: Load,
    pub(super) batches: usize,
}

impl Backlog {
    pub(super) fn add(&mut self, other: Self) {
        self.load.add(other.load);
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
        let retry_bytes = match &self.command.change {
            Change::Drop | Change::Expire => return Purpose::Free,
            Change::Place(records) => records.iter().map(PlacementRecord::memory_bytes).sum(),
            Change::Restore(restored) => restored.retries.memory_bytes(),
            _ => self.command.identity.record_bytes(),
        };
        Purpose::Store { growth_bytes: self.growth.memory.amount() + retry_bytes }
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
    /// It is empty for any write that may not overlap others.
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
        if let Some(outcome) = self.stored.retries.recall(identity)? {
            return Ok(Decision::Unchanged(outcome));
        }
        let mut rejection = None;
        let Some(change) = self.change_for(write, &mut memory, &mut rejection)? else {
            return Ok(Decision::Unchanged(Outcome::default()));
        };

        let mut backlog = Backlog::default();
        let reserve = |growth_bytes| self.reserve_growth(&change, growth_bytes);
        let added_by = |new_bytes: usize| new_bytes.saturating_sub(self.stored.sketch_bytes());
        let growth = match &change {
            Change::Events { batch, create, .. } => {
                let (load, growth) = self.reserve_for_batch(batch, create.as_deref(), reserve)?;
                backlog = Backlog { load, batches: 1 };
                growth
            }
            Change::Put(sketch) => reserve(added_by(footprint(sketch)))?,
            Change::Merge(addition) => reserve(self.existing()?.merge_growth_bound(addition))?,
            Change::Restore(restored) => reserve(added_by(restored.sketch_bytes()))?,
            _ => reserve(0)?,
        };

        let command = Command {
            time_ms: self.now_ms,
            identity,
            key_retention_ms: self.key_retention_ms(identity),
            replaces_key: identity.key.is_some() && self.must_replace_keys(),
            change,
        };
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

    fn key_retention_ms(&self, identity: Identity) -> i64 {
        if identity.key.is_some() && self.format.has_key_retention() {
            identity.key_retention_ms(self.key_retention_ms)
        } else {
            DEFAULT_KEY_RETENTION_MS
        }
    }

    /// A cluster that is still at format 2 cannot trim its keys, but it can stop them from growing.
    fn must_replace_keys(&self) -> bool {
        self.format.can_replace_keys()
            && !self.format.can_forget_retries()
            && self.stored.retries.key_count() >= FEW_KEYS
            && self.budget.has_excess_retries(self.quota)
    }

    /// Returns `None` if there is nothing to change. Sets `rejection` if it skips invalid events.
    fn change_for(
        &self,
        write: Write,
        memory: &mut Reservation,
        rejection: &mut Option<Box<Error>>,
    ) -> Result<Option<Change>> {
        Ok(Some(match write {
            Write::Events { mut batch, mut skipped, skip_invalid, create, if_generation } => {
                self.check_generation(if_generation)?;
                let create = create.filter(|_| self.sketch().is_none());
                let create = create.map(|spec| self.create(&spec)).transpose()?;
                let sketch = create.as_deref().map_or_else(|| self.existing(), Ok)?;
                match sketch.check(&batch, self.now_ms) {
                    Err(error) if skip_invalid => {
                        // The copy uses the memory that is reserved for the log record.
                        let valid = sketch.without_invalid_events(&batch, self.now_ms);
                        skipped += (batch.len() - valid.len()) as u32;
                        batch = valid;
                        *rejection = Some(Box::new(error.into()));
                    }
                    checked => checked?,
                }
                // Only a window reads times, so any other sketch's log need not hold them.
                if create.is_none() && sketch.spec().window.is_none() {
                    batch.forget_times();
                }
                Change::Events { batch, skipped, create, rules: self.format }
            }
            Write::Create(spec) => match self.sketch() {
                None => Change::Put(self.create(&spec)?),
                Some(sketch) if *sketch.spec() == *spec => return Ok(None),
                Some(sketch) => return Err(self.exists_with(sketch.spec())),
            },
            Write::Replace(spec) => Change::Put(self.create(&spec)?),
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
            Write::Maintain => return Ok(self.maintenance()),
            Write::Forget { before_ms } => Change::Forget { before_ms },
            Write::RememberPlacements(records) => Change::Place(records),
            // Staging has dealt with all but the first of these.
            Write::Recall
            | Write::RestorePiece { .. }
            | Write::KeepAlive
            | Write::Place(_)
            | Write::UpdateRosters(_) => return Err(not_found(self.name)),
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

    /// Nothing is reserved for the write's identity, since a retry record must never cause a
    /// rejection. The oldest records make room for it afterwards.
    fn reserve_growth(&self, change: &Change, growth_bytes: usize) -> Result<GrowthReservation> {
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
        let bytes = growth_bytes.saturating_add(usize::from(creates) * SLOT_OVERHEAD_BYTES);
        // A restore may exceed the limits by about 3%, since a sketch that is read back may be laid
        // out a little less tightly than it was.
        let usage = Usage { bytes, sketches: creates.into(), ..Usage::default() };
        let _quota = self.quota.reserve(usage, is_restore)?;
        let _sketch_count = creates.then(|| self.budget.reserve(Pool::Sketches, 1)).transpose()?;
        let mut memory = self.budget.empty_reservation(Pool::Stored);
        let overdraft = if is_restore { self.budget.limit(Pool::Stored) / 32 } else { 0 };
        memory.resize_within(bytes, overdraft)?;
        Ok(GrowthReservation { memory, _sketch_count, _quota })
    }

    fn check_generation(&self, expected: Option<u64>) -> Result<()> {
        if expected.is_none() || expected == self.stored.current_generation() {
            return Ok(());
        }
        Err(Code::SketchChanged.because(format!(
            "sketch \"{}\" has been dropped, emptied or restored since that generation; \
             create it again, or write an empty batch, to learn its present one",
            self.name
        )))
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
            "sketch \"{0}\" exists with another spec, {spec}; choose another name, or swap an empty \
             one in for it with PUT /v1/sketches/{0}?replace=true",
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
        } else if self.format.has_spec_commands() {
            // This takes no memory, so a full server can be given the ttl that its error advises.
            return Ok(Change::SetSpec(Box::new(Sketch::from_resolved(spec)?.spec().clone())));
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
        if !saved.placements.is_empty() {
            return Err(unreadable("it belongs to a feed"));
        }
        let restored = StoredState::decode(&saved)?;
        drop(saved);
        let sketch = restored.sketch.as_ref().ok_or_else(|| unreadable("it holds no sketch"))?;
        self.budget.check_plan(sketch.spec().full_bytes())?;
        // The request covers the log record, which is as large as the body that was just freed.
        // It also covers the part of the new state that is not reserved for as growth.
        let replaced_bytes = restored.sketch_bytes().min(self.stored.sketch_bytes());
        let retry_bytes = 2 * restored.retries.memory_bytes();
        memory.force(base_bytes + saved_bytes + retry_bytes + replaced_bytes);
        Ok(Change::Restore(Box::new(restored)))
    }
}
