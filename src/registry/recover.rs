//! Saves the registry, and builds it again from a checkpoint and a log.
//! These functions block; keep them off the runtime's threads.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::command::Command;
use super::contents::{Contents, SavedEncoder};
use super::slot::SlotState;
use super::slots::Registry;
use crate::error::{Code, Result};
use crate::limits::Pool;
use crate::limits::blocking::LONG_BYTES;
use crate::sketch::Sketch;

impl Registry {
    /// Hands each name's state to `sink`, holding one sketch at a time. Writes go
    /// on meanwhile, which is why each record says how far in the log it is.
    pub(crate) fn save(&self, mut sink: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut memory = self.budget.nothing(Pool::Requests);
        for slot in self.under(&[String::new()], "") {
            let state = slot.state.blocking_read();
            if state.contents.is_empty() {
                continue;
            }
            let (head, sketch) = (
                state.contents.saved_head(&slot.name, state.sequence),
                state.contents.sketch.as_deref(),
            );
            let bytes = state.contents.memory_bytes();
            let wants_copy = bytes > LONG_BYTES && self.budget.can_spare(2 * bytes);
            memory.force(if wants_copy { 2 * bytes } else { bytes });
            let saved = if wants_copy {
                let copy = sketch.map(Sketch::share);
                drop(state);
                SavedEncoder::new(&head, copy.as_ref()).to_vec()
            } else {
                let saved = SavedEncoder::new(&head, sketch).to_vec();
                drop(state);
                saved
            };
            memory.force(saved.len());
            sink(&saved)?;
        }
        Ok(())
    }

    /// Takes one record of a checkpoint, and says how far in the log it is.
    pub(crate) fn load(&self, saved: Bytes) -> Result<u64> {
        let saved = Contents::open(saved)?;
        let contents = Contents::decode(&saved).map_err(|error| error.about(&saved.name))?;
        self.recover(&saved.name, |state| {
            (state.contents, state.sequence) = (contents, saved.sequence);
            Ok(())
        })?;
        Ok(saved.sequence)
    }

    /// Applies a logged command, unless the checkpoint has it already.
    pub(crate) fn replay(&self, sequence: u64, record: Bytes) -> Result<()> {
        let (name, command) = Command::decode(record)?;
        self.recover(&name, |state| {
            if sequence > state.sequence {
                state.sequence = sequence;
                if let Err(error) = state.contents.apply(&name, command)
                    && !is_refused_again(error.code)
                {
                    return Err(error.about(&name));
                }
            }
            Ok(())
        })
    }

    fn recover(&self, name: &str, change: impl FnOnce(&mut SlotState) -> Result<()>) -> Result<()> {
        let slot = self.slot_for(name);
        let mut state = slot.state.blocking_write();
        let changed = change(&mut state);
        self.account(&slot, &mut state);
        if state.contents.is_empty() {
            self.remove(name);
        }
        if self.budget.limit(Pool::Requests) == 0
            || self.budget.used(Pool::Contents) > self.load_limit_bytes.load(Relaxed)
        {
            return Err(Code::MemoryFull
                .because("the stored sketches do not fit in --max-memory; raise the limit"));
        }
        changed
    }
}

/// The refusals that a logged command can have met when it was first applied, because of one
/// that was being saved beside it. A sketch that was dropped before a checkpoint reached it is
/// replayed from no state, and may meet them too.
fn is_refused_again(code: Code) -> bool {
    matches!(
        code,
        Code::Overflow
            | Code::KeyReused
            | Code::SketchNotFound
            | Code::InvalidBody
            | Code::Incompatible
    )
}
