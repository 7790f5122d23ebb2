//! Errors, skips and warnings. They stay data until a caller renders them in its own style.
//!
//! - `skips`: the skipped records, counted by reason.
//! - `warning`: the signs that an input was misread.
//! - `doubts`: what may have gone wrong with the records that were not skipped.
//! - `error`: why an input or a record was rejected, and where.
//! - `text`: text that names options as parameters or as flags.

mod doubts;
mod error;
mod skips;
pub(crate) mod text;
mod warning;

pub(crate) use self::doubts::{Doubt, Doubts, Guess};
pub(crate) use self::error::{Error, ErrorKind, Position, Reason};
pub(crate) use self::skips::Skips;
pub(crate) use self::text::{Diagnostic, OptionStyle, diagnostic, listed, quote};
pub(crate) use self::warning::Warning;
