//! Turns a request into a command, or refuses it. Whatever depends on this
//! machine, such as free memory, is decided here, before the log.

use std::sync::Arc;

use bytes::Bytes;

use super::command::{Change, Command};
use super::contents::{Contents, footprint, not_found, unreadable};
use super::keys::{HORIZON_MS, Outcome};
use super::log::Purpose;
use super::merging::{self, Exports};
use super::request::{Request, Write};
use super::retries::{Identity, Retries};
use super::slot::OVERHEAD_BYTES;
use crate::error::{Code, Error, Result};
use crate::limits::blocking::LIGHT_BYTES;
use crate::limits::{Budget, Charge, Pool, Reservation, Usage};
use crate::sketch::{Load, Sketch, Spec, StoredFormat};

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

#[expect(clippy::large_enum_variant, reason = "the large one is the common one")]
pub(super) enum Decision {
    /// There is nothing to change.
    Answered(Outcome),
    Prepared(Prepared),
}

pub(super) struct Prepared {
    pub(super) command: Command,
    pub(super) share: Backlog,
    pub(super) reserved: Reserved,
    /// Why the first event that was left out was refused.
    pub(super) refusal: Option<Box<Error>>,
}

impl Prepared {
    pub(super) fn purpose(&self) -> Purpose {
        match self.command.change {
            Change::Drop | Change::Expire => Purpose::Free,
            _ => Purpose::Store { growth_bytes: self.reserved.room.memory.amount() },
        }
    }
}

/// Held until the command is applied and its real cost is known.
pub(super) struct Reserved {
    _request: Reservation,
    room: Room,
}

/// Room for what a command adds, on the server and in the sketch's quotas.
struct Room {
    memory: Reservation,
    _place: Option<Reservation>,
    _quota: Charge,
}

pub(super) struct Preparer<'a> {
    pub(super) name: &'a str,
    pub(super) contents: &'a Contents,
    /// Only batches are prepared while others wait, so for any other write this is empty.
    pub(super) backlog: Backlog,
    pub(super) budget: &'a Arc<Budget>,
    pub(super) quota: &'a Charge,
    pub(super) now_ms: i64,
    pub(super) key_horizon_ms: i64,
    /// The newest format that the log takes.
    pub(super) format: StoredFormat,
}

impl Preparer<'_> {
    pub(super) fn prepare(&self, request: Request) -> Result<Decision> {
        let Request { write, identity, mut memory } = request;
        let contents = self.contents;
        if let Some(outcome) = contents.retries.recall(identity)? {
            return Ok(Decision::Answered(outcome));
        }
        // Keys must not fill a quota, or every write would be refused until they expired.
        let replaces_key = identity.key.is_some()
            && self.format.can_replace_keys()
            && contents
                .retries
                .growth_of_many_keys(self.backlog.keys)
                .is_some_and(|bytes| self.quota.would_pass_half(bytes));
        let added = Identity { key: identity.key.filter(|_| !replaces_key), ..identity };
        let mut share = Backlog { keys: usize::from(added.key.is_some()), ..Backlog::default() };
        let mut refusal = None;
        let (change, growth) = match write {
            Write::Events { mut batch, mut skipped, skip_invalid, create } => {
                let fresh = create.filter(|_| contents.sketch.is_none());
                let fresh = fresh.map(|spec| self.create(&spec)).transpose()?;
                let sketch = fresh.as_ref().map_or_else(|| self.existing(), Ok)?;
                match sketch.check(&batch, self.now_ms) {
                    Err(error) if skip_invalid => {
                        memory.grow(2 * batch.memory_bytes())?;
                        let sifted = sketch.sift(&batch, self.now_ms);
                        skipped += (batch.len() - sifted.len()) as u32;
                        (batch, refusal) = (sifted, Some(Box::new(error.into())));
                    }
                    checked => checked?,
                }
                (share.load, share.batches) = (Load::of(&batch), 1);
                // A cluster's log claims room by this growth, and cannot ask for a tighter bound.
                if fresh.is_some() && share.load.long_bytes > LIGHT_BYTES {
                    share.load = sketch.load_of_new_items(&batch, self.now_ms);
                }
                let growth = self.growth(sketch, share.load) + fresh.as_ref().map_or(0, footprint);
                (
                    Change::Events {
                        batch,
                        skipped,
                        create: fresh.map(Box::new),
                        rules: self.format,
                    },
                    growth,
                )
            }
            Write::Create(spec) => match &contents.sketch {
                None => self.put(self.create(&spec)?),
                Some(sketch) if *sketch.spec() == *spec => {
                    return Ok(Decision::Answered(Outcome::default()));
                }
                Some(sketch) => return Err(self.exists_with(sketch.spec())),
            },
            Write::Patch(patch) => {
                let sketch = self.existing()?;
                let spec = sketch.spec().patched(&patch)?;
                let mut bytes = footprint(sketch);
                if spec.capacity != sketch.spec().capacity {
                    bytes = bytes.max(self.create(&spec)?.merge_growth_bound(sketch));
                }
                // The copy, a merge's scratch space, and the record.
                memory.grow(bytes.saturating_mul(3))?;
                self.put(sketch.with_spec(spec)?)
            }
            Write::Reset => self.put(Sketch::from_resolved(self.existing()?.spec().clone())?),
            Write::Drop => self.existing().map(|_| (Change::Drop, 0))?,
            Write::Merge(exports) => {
                let merged = self.merge(&exports, &mut memory);
                merged.map_err(|error| self.budget.blame(error, merging::bytes_of(&exports)))?
            }
            Write::Restore { saved, replace } => self.restore(saved, replace, &mut memory)?,
            Write::Recall | Write::RestorePiece { .. } => return Err(not_found(self.name)),
            Write::Maintain => match self.maintenance() {
                Some(change) => (change, 0),
                None => return Ok(Decision::Answered(Outcome::default())),
            },
        };
        let for_retries = match change {
            // A full server must still be able to drop.
            Change::Drop => 0,
            _ => contents.retries.growth_bound(added, self.backlog.keys),
        };
        let room = self.make_room(&change, growth, for_retries).or_else(|refusal| {
            // Looking every item up costs as much as applying it, so it is a last resort.
            let Change::Events { batch, create: fresh, .. } = &change else { return Err(refusal) };
            let sketch = fresh.as_deref().map_or_else(|| self.existing(), Ok)?;
            share.load = sketch.load_of_new_items(batch, self.now_ms);
            let growth = if share.load.events() == 0 { 0 } else { self.growth(sketch, share.load) };
            self.make_room(&change, growth + fresh.as_deref().map_or(0, footprint), for_retries)
        })?;
        let reserved = Reserved { _request: memory, room };
        let has_horizon = identity.key.is_some() && self.format.has_key_retention();
        let key_horizon_ms = if has_horizon { self.key_horizon_ms } else { HORIZON_MS };
        let command =
            Command { time_ms: self.now_ms, identity, key_horizon_ms, replaces_key, change };
        if command.format() > self.format {
            return Err(Code::Unavailable.because(format!(
                "this write needs format {}, and the cluster stays at format {} while an older node \
                 runs; finish the upgrade",
                command.format(),
                self.format
            )));
        }
        Ok(Decision::Prepared(Prepared { command, share, reserved, refusal }))
    }

    fn maintenance(&self) -> Option<Change> {
        let (contents, now_ms) = (self.contents, self.now_ms);
        if contents.is_expired(now_ms) {
            Some(Change::Expire)
        } else if contents.is_ahead_of(now_ms) && self.format.can_rewind_windows() {
            Some(Change::Rewind)
        } else {
            contents.due_ms().is_some_and(|due| due <= now_ms).then_some(Change::Advance)
        }
    }

    fn make_room(&self, change: &Change, growth: usize, for_retries: usize) -> Result<Room> {
        let sketch = self.contents.sketch.as_deref();
        let is_restore = matches!(change, Change::Restore(_));
        let creates = sketch.is_none()
            && self.backlog.batches == 0
            && matches!(change, Change::Events { .. } | Change::Put(_) | Change::Restore(_));
        if growth > 0 && !is_restore {
            let after = sketch.map_or(0, footprint).saturating_add(growth);
            // A plan leaves out the last few bytes, and one that was accepted must be able to fill.
            if sketch.is_none_or(|sketch| {
                after as u64 > sketch.spec().full_bytes().saturating_add(LIGHT_BYTES as u64)
            }) {
                self.budget.check_sketch(after as u64, "after this write")?;
            }
        }
        // A key must not stop a write that needs no other memory, nor may keys then stop a restore.
        let may_overdraw = (growth == 0 && !creates) || is_restore;
        let bytes = growth.saturating_add(for_retries + usize::from(creates) * OVERHEAD_BYTES);
        let _quota = self.quota.reserve(Usage { bytes, sketches: creates.into() }, may_overdraw)?;
        let _place = creates.then(|| self.budget.reserve(Pool::Sketches, 1)).transpose()?;
        let mut memory = self.budget.nothing(Pool::Contents);
        let overdraft = if may_overdraw { self.budget.limit(Pool::Contents) / 32 } else { 0 };
        memory.resize_within(bytes, overdraft + usize::from(is_restore) * for_retries)?;
        Ok(Room { memory, _place, _quota })
    }

    fn growth(&self, sketch: &Sketch, load: Load) -> usize {
        let mut total = self.backlog.load;
        total.add(load);
        sketch.growth_bound(total)
    }

    fn existing(&self) -> Result<&Sketch> {
        self.contents.sketch.as_deref().ok_or_else(|| not_found(self.name))
    }

    fn create(&self, spec: &Spec) -> Result<Sketch> {
        let sketch = Sketch::from_resolved(spec.clone())?;
        self.budget.check_plan(spec.full_bytes())?;
        Ok(sketch)
    }

    fn exists_with(&self, spec: &Spec) -> Error {
        let spec = serde_json::to_string(spec).unwrap_or_default();
        Code::SketchExists.because(format!(
            "sketch \"{}\" exists with another spec, {spec}; drop it first or choose another name",
            self.name
        ))
    }

    fn put(&self, sketch: Sketch) -> (Change, usize) {
        let before = self.contents.sketch.as_deref().map_or(0, footprint);
        let growth = footprint(&sketch).saturating_sub(before);
        (Change::Put(Box::new(sketch)), growth)
    }

    /// A small target is merged in a copy, which is logged. Of a large one only the addition is.
    fn merge(&self, exports: &Exports, memory: &mut Reservation) -> Result<(Change, usize)> {
        let target = self.contents.sketch.as_deref();
        if let (Some(target), [_]) = (target, exports)
            && footprint(target) > LIGHT_BYTES
            && self.format.has_merge_commands()
        {
            let addition = merging::merge_in_turn(None, exports, self.now_ms, memory)?;
            target.check_merge(&addition)?;
            // While a table and its union with another are both held.
            memory.grow(footprint(target) + footprint(&addition))?;
            let growth = target.merge_growth_bound(&addition);
            return Ok((Change::Merge(Box::new(addition)), growth));
        }
        let held = memory.amount();
        let merged = merging::merge_in_turn(target, exports, self.now_ms, memory)?;
        if target.is_none() {
            self.budget.check_plan(merged.spec().full_bytes())?;
            // The sketch itself is about to be counted as contents, which leaves its record.
            memory.force(held + footprint(&merged));
        }
        Ok(self.put(merged))
    }

    fn restore(
        &self,
        saved: Bytes,
        replace: bool,
        memory: &mut Reservation,
    ) -> Result<(Change, usize)> {
        if self.contents.sketch.is_some() && !replace {
            return Err(Code::SketchExists.because(format!(
                "sketch \"{}\" exists; drop it first or restore with replace",
                self.name
            )));
        }
        let (held, saved_bytes) = (memory.amount(), saved.len());
        let saved = Contents::open(saved)?;
        let bound =
            Sketch::import_bound(&saved.sketch)?.saturating_add(Retries::decode_bound(&saved));
        memory.grow(bound).map_err(|error| self.budget.blame(error, saved_bytes))?;
        let contents = Contents::decode(&saved)?;
        let retries_bytes = saved.keys.len() + saved.producers.len();
        drop(saved);
        let sketch = contents.sketch.as_ref().ok_or_else(|| unreadable("it holds no sketch"))?;
        self.budget.check_plan(sketch.spec().full_bytes())?;
        // The record takes the body's place. The new contents count as such, but for what they replace.
        let replaced = contents.memory_bytes().min(self.contents.memory_bytes());
        memory.force(held + saved_bytes + retries_bytes + replaced);
        let growth = contents.memory_bytes().saturating_sub(self.contents.memory_bytes());
        Ok((Change::Restore(Box::new(contents)), growth))
    }
}
