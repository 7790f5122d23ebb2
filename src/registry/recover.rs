//! Saves the registry, and builds it again from a checkpoint and a log.
//! These functions block; keep them off the runtime's threads.

use std::io;

use bytes::Bytes;

use super::command::Command;
use super::contents::Contents;
use super::slot::SlotState;
use super::slots::Registry;
use crate::error::{Code, Result};
use crate::limits::Pool;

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
            memory.force(2 * state.contents.memory_bytes());
            let saved = state.contents.encode(&slot.name, state.sequence);
            drop(state);
            sink(&saved)?;
        }
        Ok(())
    }

    /// Takes one record of a checkpoint, and says how far in the log it is.
    pub(crate) fn load(&self, saved: Bytes) -> Result<u64> {
        let saved = Contents::open(saved)?;
        let contents = Contents::decode(&saved).map_err(|error| error.about(&saved.name))?;
        self.recover(&saved.name, |state| {
            (state.contents, state.sequence) = (contents, saved.sequence)
        })?;
        Ok(saved.sequence)
    }

    /// Applies a logged command, unless the checkpoint has it already.
    pub(crate) fn replay(&self, sequence: u64, record: Bytes) -> Result<()> {
        let (name, command) = Command::decode(record)?;
        self.recover(&name, |state| {
            if sequence > state.sequence {
                // What was refused when first applied is refused again.
                let _ = state.contents.apply(&name, command);
                state.sequence = sequence;
            }
        })
    }

    fn recover(&self, name: &str, change: impl FnOnce(&mut SlotState)) -> Result<()> {
        let slot = self.slot_for(name);
        let mut state = slot.state.blocking_write();
        change(&mut state);
        self.account(&slot, &mut state);
        if state.contents.is_empty() {
            self.remove(name);
        }
        if self.budget.limit(Pool::Requests) == 0 {
            return Err(Code::MemoryFull
                .because("the stored sketches do not fit in --max-memory; raise the limit"));
        }
        Ok(())
    }
}
