//! The input formats. A format of records only finds the fields, and `mapping` makes the entry.
//! A new format is a file here and a row in `format`.
//!
//! - `format`: the table of formats and their properties.
//! - `declared`, `logfmt`, `pattern`: W3C and Zeek logs; `key=value` pairs; the caller's regular
//!   expression.
//! - `json`, `protobuf`, `table`, `weblog`: JSON and NDJSON; our batch message; CSV and TSV; the
//!   logs of Apache and nginx.
//! - `line_records`: what the formats with a record on each line share.
//! - `lines`: splitting text into lines, and the formats with an item on each line.

pub(crate) mod declared;
mod format;
pub(crate) mod json;
pub(crate) mod line_records;
mod lines;
pub(crate) mod logfmt;
mod pattern;
pub(crate) mod protobuf;
pub(crate) mod table;
pub(crate) mod weblog;

pub(crate) use self::format::{BodySchema, EntryKind, Format, Framing, InputFormat};
pub(crate) use self::json::{Document, ValueReader};
pub(crate) use self::line_records::LineFormat;
pub(crate) use self::table::Table;
