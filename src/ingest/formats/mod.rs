//! The input formats. A format of records only finds the fields, and `mapping` makes the entry.
//! A new format is a file here and a row in `format`.
//!
//! - `format`: the table of formats and their properties.
//! - `declared`: W3C and Zeek logs, which declare their own columns.
//! - `logfmt`: `key=value` pairs.
//! - `pattern`: lines that match the caller's regular expression.
//! - `syslog`: the lines of RFC 3164 and 5424.
//! - `text`: lines in no known format.
//! - `json`: JSON and NDJSON.
//! - `protobuf`: our batch message.
//! - `table`: CSV and TSV.
//! - `weblog`: the logs of Apache and nginx.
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
pub(crate) mod syslog;
pub(crate) mod table;
mod text;
pub(crate) mod weblog;

pub(crate) use self::format::{BodySchema, EntryKind, Format, Framing, InputFormat};
pub(crate) use self::json::{Document, ValueReader};
pub(crate) use self::line_records::LineFormat;
pub(crate) use self::table::Table;
