//! Errors, skips and warnings. They stay data until a caller renders them in its own style.
//!
//! - `skips`, `warning`: the skipped records, counted by reason; the signs that an input was
//!   misread.
//! - `error`: why an input was rejected, and where.
//! - `reason`, `text`: why a record was skipped; text that names options as parameters or as flags.

mod error;
mod reason;
mod skips;
pub(crate) mod text;
mod warning;

pub(crate) use self::error::{Error, ErrorKind, Position};
pub(crate) use self::reason::Reason;
pub(crate) use self::skips::Skips;
pub(crate) use self::text::{Diagnostic, OptionStyle, diagnostic, listed, quote};
pub(crate) use self::warning::Warning;
