//! Sets the options by name, from flags, a query string or a feed. The choice of format lives
//! here, so that `ingest::options` knows nothing of formats.
//!
//! - `table`: a row for each option, with its name, its help and its parser.
//! - `options`: everything that the caller says about an input.
//! - `argument`: the parsers that the rows use.

mod argument;
mod options;
mod table;

pub(crate) use self::options::{ContentType, Options};
pub(crate) use self::table::{INPUT_PARAMETERS, Parameter};
