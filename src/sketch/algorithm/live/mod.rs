//! `live`: an algorithm whose error depends on the current total, and not on all the weight ever
//! inserted. `docs/proofs.md` has the proof.
//!
//! Layout: an item's count is `exact + hashed`. The exact weight is held in the table while the
//! item is tracked. The hashed weight lies in a Count-Min array, which is updated by plain
//! addition, so that a delete can subtract it again. An untracked item is admitted when its cells
//! pass the admission threshold. When the table overflows, an eighth of its items are purged, and
//! their exact weight moves into the cells.
//!
//! Invariant: while every delete matches an insert, each cell is at least the sum of the hashed
//! weights of its items, no untracked item's count is above the gate, and no tracked item's hashed
//! weight is above its slack. The exact weight is never above the count, whatever the deletes are.
//!
//! Each module imports only those listed below it.
//!
//! - `summary`: the algorithm itself: inserts, deletes, purges and merges.
//! - `guess`: estimates the hashed weight of each tracked item.
//! - `cells`: the Count-Min array, whose cells widen as they fill.

mod cells;
mod guess;
mod summary;

pub(super) use summary::{LIVE, Live};
