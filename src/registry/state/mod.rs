//! What is stored under a name, and how a command changes it. Nothing here waits or reads a clock.
//!
//! - `fold`: applies a command.
//! - `command`: a write as the log holds it.
//! - `stored`: a sketch with its retry history, and their record in a snapshot.

mod command;
mod fold;
mod stored;

pub(super) use self::command::{Change, Command};
pub(super) use self::fold::apply;
pub(crate) use self::stored::StoredState;
pub(super) use self::stored::{SavedEncoder, footprint, not_found, unreadable};
