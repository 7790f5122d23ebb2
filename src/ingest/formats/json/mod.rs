//! JSON and NDJSON. The parser is our own because it is the server's main cost, and
//! because serde_json rounds large numbers and keeps the last of two equal keys.
//!
//! - `document`: reads an array, or a run of objects.
//! - `ndjson`: reads a value on each line.
//! - `probe`: inspects a piece of JSON, to guess a format or to unwrap a line.
//! - `value`: reads one value as an entry, a record, or a wrapped line.
//! - `entry`: reads an entry in our own shape.
//! - `fast`: reads runs of the commonest entries.
//! - `record`: reads a record in the user's shape.
//! - `paths`: finds named fields by their keys.
//! - `skeleton`: the text between a record's values, by which the next record is read faster.
//! - `cursor`: the tokens.

mod cursor;
mod document;
mod entry;
mod fast;
mod ndjson;
mod paths;
mod probe;
mod record;
mod skeleton;
mod value;

pub(crate) use self::cursor::Cursor;
pub(crate) use self::document::Document;
pub(crate) use self::ndjson::{open_lines, read_lines, without_prefix};
pub(crate) use self::probe::{first_records, is_value, string, unwrapped};
pub(crate) use self::value::ValueReader;
