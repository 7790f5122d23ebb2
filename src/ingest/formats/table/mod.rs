//! CSV and TSV: records under a header.
//!
//! - `reader`: reads the rows under the current header.
//! - `shape`: tells whether some lines are a table at all.
//! - `header`: finds the header, and with it the delimiter.
//! - `row`: splits a row into cells.

mod header;
mod reader;
mod row;
mod shape;

pub(crate) use self::header::{find_header, same_name};
pub(crate) use self::reader::Table;
pub(crate) use self::shape::shape;
