//! Saves every sketch, and builds them again from a snapshot and a log.
//! These functions block, so keep them off the runtime's threads.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::slots::{SlotState, SlotTable};
use super::state::{self, Command, SavedEncoder, StoredState};
use crate::error::{Code, Result};
use crate::limits::Pool;
use crate::limits::blocking::LONG_BYTES;
use crate::sketch::Sketch;

/// Hands each name's record to `sink`, and locks only one sketch at a time. Writes go on
/// meanwhile, so each record names the last command that it reflects.
pub(super) fn save(
    slots: &SlotTable,
    mut sink: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut memory = slots.budget.empty_reservation(Pool::Requests);
    for slot in slots.all() {
        let state = slot.state.blocking_read();
        if state.stored.is_empty() {
            continue;
        }
        let head = state.stored.saved_head(&slot.name, state.log_sequence);
        let sketch = state.stored.sketch.as_deref();
        let bytes = state.stored.memory_bytes();
        let wants_copy = bytes > LONG_BYTES && slots.budget.can_spare(2 * bytes);
        memory.force(if wants_copy { 2 * bytes } else { bytes });
        let saved = if wants_copy {
            let copy = sketch.map(Sketch::copy_for_read);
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

/// Loads one record of a snapshot, and returns the number of the last command that it reflects.
pub(super) fn load(slots: &SlotTable, saved: Bytes) -> Result<u64> {
    let saved = StoredState::open(saved)?;
    let stored = StoredState::decode(&saved).map_err(|error| error.about(&saved.name))?;
    change_slot(slots, &saved.name, |state| {
        state.stored = stored;
        state.log_sequence = saved.sequence;
        Ok(())
    })?;
    Ok(saved.sequence)
}

/// Applies a logged command, unless the snapshot reflects it already.
pub(super) fn replay(slots: &SlotTable, sequence: u64, record: Bytes) -> Result<()> {
    let (name, command) = Command::decode(record)?;
    change_slot(slots, &name, |state| {
        if sequence <= state.log_sequence {
            return Ok(());
        }
        state.log_sequence = sequence;
        match state::apply(&mut state.stored, &name, command) {
            Err(error) if !is_expected_in_replay(error.code) => Err(error.about(&name)),
            _ => Ok(()),
        }
    })
}

fn change_slot(
    slots: &SlotTable,
    name: &str,
    change: impl FnOnce(&mut SlotState) -> Result<()>,
) -> Result<()> {
    let slot = slots.get_or_insert(name);
    let mut state = slot.state.blocking_write();
    let changed = change(&mut state);
    slots.update_accounts(&slot, &mut state);
    if state.stored.is_empty() {
        slots.remove(name);
    }
    let budget = &slots.budget;
    if budget.limit(Pool::Requests) == 0
        || budget.used(Pool::Stored) > slots.load_limit_bytes.load(Relaxed)
    {
        return Err(Code::MemoryFull
            .because("the stored sketches do not fit in --max-memory; raise the limit"));
    }
    changed
}

/// Whether a logged command can meet this error although the log is intact. The command may have
/// been rejected the first time too, because of another that was being saved beside it. Or its
/// sketch was dropped before the snapshot reached it, and is replayed from no state.
fn is_expected_in_replay(code: Code) -> bool {
    matches!(
        code,
        Code::Overflow
            | Code::KeyReused
            | Code::SketchNotFound
            | Code::InvalidBody
            | Code::Incompatible
    )
}
