//! The table of names. A name's slot holds its stored state behind a lock, and its queued writes.
//!
//! - `table`: finds slots by name or prefix, and charges each to the budget and the quotas.
//! - `schedule`: when something in each slot next expires.
//! - `series_index`: the slots that have series on the metrics page.
//! - `slot`: one name's state and queue.
//! - `pane_cache`: sums of older panes, which speed up reads of windows.

mod pane_cache;
mod schedule;
mod series_index;
mod slot;
mod table;

pub(super) use self::series_index::SeriesSlot;
pub(super) use self::slot::{Job, Responder, SLOT_OVERHEAD_BYTES, Slot, SlotState};
pub(super) use self::table::SlotTable;
