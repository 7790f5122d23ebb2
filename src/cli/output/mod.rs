//! What commands print.
//!
//! - `summary`: the progress bar, and what became of the records of some files.
//! - `survey`: what a file holds, and a command to try next.
//! - `answer`: a table of counts.
//! - `diagnostics`: the errors and warnings about input.
//! - `terminal`: tables, and the escaping of users' text.

pub(super) mod answer;
pub(super) mod diagnostics;
pub(super) mod summary;
pub(super) mod survey;
pub(super) mod terminal;
