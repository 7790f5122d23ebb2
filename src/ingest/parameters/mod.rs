//! Sets the options by name, from flags, a query string or a feed. The format is chosen here,
//! beside the record options, so that those know nothing of formats.
//!
//! - `options`: everything that the caller says about an input.
//! - `table`: a row for each option, with its name, its help and its parser.
//! - `argument`, `source`: the parsers that the rows use; the format and the character set.

mod argument;
mod options;
mod source;
mod table;

pub(crate) use self::options::Options;
pub(crate) use self::source::ContentType;
pub(crate) use self::table::{INPUT_PARAMETERS, Parameter};
