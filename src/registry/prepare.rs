//! Turns a request into a command, or refuses it. Whatever depends on this
//! machine, such as free memory, is decided here, before the log.

use std::sync::Arc;

use bytes::Bytes;

use super::command::{Change, Command};
use super::contents::{Contents, footprint, not_found, unreadable};
use super::keys::Outcome;
use super::request::{Request, Write};
use super::slot::OVERHEAD_BYTES;
use crate::error::{Code, Result};
use crate::limits::{Budget, Pool, Reservation};
use crate::sketch::{Batch, Load, Sketch, Spec, StoredFormat};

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
}

/// Held until the command is applied and its real cost is known.
pub(super) struct Reserved {
    _request: Reservation,
    _growth: Reservation,
    _place: Option<Reservation>,
}

pub(super) struct Preparer<'a> {
    pub(super) name: &'a str,
    pub(super) contents: &'a Contents,
    /// Only batches are prepared while others wait, so for any other write this is empty.
    pub(super) backlog: Backlog,
    pub(super) budget: &'a Arc<Budget>,
    pub(super) now_ms: i64,
    /// The newest format that the log takes.
    pub(super) format: StoredFormat,
}

impl Preparer<'_> {
    pub(super) fn prepare(&self, request: Request) -> Result<Decision> {
        let Request { write, key, mut memory } = request;
        let contents = self.contents;
        if let Some(outcome) = key.map(|key| contents.keys.recall(key)).transpose()?.flatten() {
            return Ok(Decision::Answered(outcome));
        }
        let mut share = Backlog { keys: usize::from(key.is_some()), ..Backlog::default() };
        let (change, mut growth) = match write {
            Write::Events { batch, skipped, create } => {
                (share.load, share.batches) = (Load::of(&batch), 1);
                self.events(batch, skipped, create.as_deref(), share.load)?
            }
            Write::Create(spec) => match &contents.sketch {
                None => self.put(self.create(&spec)?),
                Some(sketch) if *sketch.spec() == *spec => {
                    return Ok(Decision::Answered(Outcome::default()));
                }
                Some(sketch) => return Err(self.exists_with(sketch.spec())),
            },
            Write::Reset => self.put(Sketch::from_resolved(self.existing()?.spec().clone())?),
            Write::Drop => self.existing().map(|_| (Change::Drop, 0))?,
            Write::Merge(exports) => self.put(self.merge(&exports, &mut memory)?),
            Write::Restore { saved, replace } => self.restore(saved, replace, &mut memory)?,
            Write::Recall => return Err(not_found(self.name)),
            Write::Maintain if contents.is_expired(self.now_ms) => (Change::Expire, 0),
            Write::Maintain if contents.due_ms().is_some_and(|due| due <= self.now_ms) => {
                (Change::Advance, 0)
            }
            Write::Maintain => return Ok(Decision::Answered(Outcome::default())),
        };
        // A full server must still be able to drop.
        if key.is_some() && !matches!(change, Change::Drop) {
            growth += contents.keys.growth_bound(self.backlog.keys + 1);
        }
        let creates = contents.sketch.is_none()
            && self.backlog.batches == 0
            && matches!(change, Change::Events { .. } | Change::Put(_) | Change::Restore(_));
        let reserved = Reserved {
            _place: creates.then(|| self.budget.reserve(Pool::Sketches, 1)).transpose()?,
            _growth: self
                .budget
                .reserve(Pool::Contents, growth + usize::from(creates) * OVERHEAD_BYTES)?,
            _request: memory,
        };
        let command = Command { time_ms: self.now_ms, key, change };
        if command.format() > self.format {
            return Err(Code::Unavailable.because(format!(
                "this write needs format {}, and the cluster stays at format {} while an older node \
                 runs; finish the upgrade",
                command.format(),
                self.format
            )));
        }
        Ok(Decision::Prepared(Prepared { command, share, reserved }))
    }

    fn existing(&self) -> Result<&Sketch> {
        self.contents.sketch.as_deref().ok_or_else(|| not_found(self.name))
    }

    fn create(&self, spec: &Spec) -> Result<Sketch> {
        let sketch = Sketch::from_resolved(spec.clone())?;
        self.budget.check_plan(spec.full_bytes())?;
        Ok(sketch)
    }

    fn exists_with(&self, spec: &Spec) -> crate::error::Error {
        let spec = serde_json::to_string(spec).unwrap_or_default();
        Code::SketchExists.because(format!(
            "sketch \"{}\" exists with another spec, {spec}; drop it first or choose another name",
            self.name
        ))
    }

    fn events(
        &self,
        batch: Batch,
        skipped: u32,
        create: Option<&Spec>,
        load: Load,
    ) -> Result<(Change, usize)> {
        let create = create.filter(|_| self.contents.sketch.is_none());
        let fresh = create.map(|spec| self.create(spec)).transpose()?;
        let sketch = fresh.as_ref().map_or_else(|| self.existing(), Ok)?;
        sketch.check(&batch, self.now_ms)?;
        let mut total = self.backlog.load;
        total.add(load);
        let growth = sketch.growth_bound(total) + fresh.as_ref().map_or(0, footprint);
        Ok((Change::Events { batch, skipped, create: fresh.map(Box::new) }, growth))
    }

    fn put(&self, sketch: Sketch) -> (Change, usize) {
        let before = self.contents.sketch.as_deref().map_or(0, footprint);
        let growth = footprint(&sketch).saturating_sub(before);
        (Change::Put(Box::new(sketch)), growth)
    }

    /// Merges into a copy, so that a refusal of any export leaves the target whole.
    fn merge(
        &self,
        exports: &[(Option<String>, Bytes)],
        memory: &mut Reservation,
    ) -> Result<Sketch> {
        let held = memory.amount();
        let mut merged: Option<Sketch> = None;
        for (source, export) in exports {
            let mut add = || {
                let target = merged.as_ref().or(self.contents.sketch.as_deref());
                let both =
                    target.map_or(0, footprint).saturating_add(Sketch::import_bound(export)?);
                // The inputs, their union, and at last the result and its record.
                memory.resize(held.saturating_add(both.saturating_mul(3)))?;
                let imported = Sketch::import(export)?;
                imported.check_clock(self.now_ms)?;
                if merged.is_none() {
                    merged = self.contents.sketch.as_deref().cloned();
                }
                match &mut merged {
                    Some(target) => target.merge(&imported)?,
                    None => {
                        self.budget.check_plan(imported.spec().full_bytes())?;
                        merged = Some(imported);
                    }
                }
                Result::<()>::Ok(())
            };
            add().map_err(|error| match source {
                Some(source) => error.about(source),
                None => error,
            })?;
        }
        merged.ok_or_else(|| Code::InvalidBody.because("name at least one sketch in \"sources\""))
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
        let saved = Contents::open(saved)?;
        let bound = Sketch::import_bound(&saved.sketch)?.saturating_add(saved.keys.len());
        memory.grow(bound.saturating_mul(3))?;
        let contents = Contents::decode(&saved)?;
        let sketch = contents.sketch.as_ref().ok_or_else(|| unreadable("it holds no sketch"))?;
        sketch.check_clock(self.now_ms)?;
        self.budget.check_plan(sketch.spec().full_bytes())?;
        let growth = contents.memory_bytes().saturating_sub(self.contents.memory_bytes());
        Ok((Change::Restore(Box::new(contents)), growth))
    }
}
