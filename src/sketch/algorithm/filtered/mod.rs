//! Filtered Space-Saving (Homem and Carvalho, 2010), with the deletes of Integrated
//! SpaceSaving± (Zhao et al., arXiv 2309.12623). `docs/proofs.md` has the proof.
//!
//! Layout: an unsorted table of counters, and an array of cells that gives each untracked item a
//! ceiling on its count. An insert of an untracked item only raises its ceiling, until that would
//! pass the gate. The item is then admitted, with the ceiling as its slack. When the table
//! overflows, an eighth of it is purged into the cells, and the gate rises to the highest `upper`
//! purged.
//!
//! Invariant: no ceiling and no slack is above the gate. With `K` items kept by a purge and `I` the
//! weight inserted, `K gate + sum(max(upper - gate, 0)) <= I`. A purge evicts the items that look
//! coldest if the invariant allows it. Otherwise it evicts those of lowest `upper`, which the
//! invariant always allows.
//!
//! Bound: with capacity `m`, `K >= 7/8 m`, and no interval is wider than `I / K`, whatever the hash
//! does.
//!
//! Each module imports only those listed below it.
//!
//! - `chunks`: applies up to 64 events at once.
//! - `summary`: the algorithm itself: inserts, deletes, purges and merges.
//! - `ceilings`: the cells that bound the untracked items.
//! - `counter`: the packed counter of a tracked item.

mod ceilings;
mod chunks;
mod counter;
mod summary;

pub(super) use summary::{FILTERED, Filtered};
