//! What the caller says about the input: its format, its character set, and its records.

use clap::ValueEnum;
use encoding_rs::{Encoding, UTF_8};

use super::decoder::Decoder;
use super::error::{Error, ErrorKind, quote};
use super::formats::{Entries, Format};
use super::recipe::Recipe;
use super::record::MAX_FIELDS;
use super::record_options::{Direction, RecordOptions, set_once};
use super::sniff;

/// The query parameters of a write, with their descriptions.
pub(crate) const PARAMETERS: &[(&str, &str)] = &[
    (
        "item_field",
        "The field or column that holds the item, such as `request.path`. Repeat it, up to 8 times, to join values with a space.",
    ),
    ("item", "In place of `item_field`: a template, such as `{method} {path|route}`."),
    (
        "where",
        "Count only records for which this holds, such as `status>=500`. Repeat it, up to 16 times.",
    ),
    (
        "weight_field",
        "The field or column that holds the weight. Repeat it, up to 4 times, for a product.",
    ),
    (
        "weight_scale",
        "Multiplies the weight, which is then rounded: `1000` makes seconds into milliseconds.",
    ),
    ("time_field", "The field or column that holds the time."),
    ("op_field", "The field or column that says `insert` or `delete`."),
    ("insert_op", "The words of `op_field` that mean an insert, between commas."),
    ("delete_op", "The words of `op_field` that mean a delete, between commas."),
    (
        "on_invalid",
        "What to do with a record that cannot be counted, for any reason: `error` (default) or `skip`.",
    ),
    (
        "format",
        "The body's format, whatever `Content-Type` says: `json`, `ndjson`, `lines`, `csv`, `tsv`, `weighted`, `weblog`, `logfmt`, `w3c` or `zeek`.",
    ),
    ("pattern", "A regular expression whose named groups are a line's fields."),
    ("columns", "The names of a table that has no header, between commas."),
    (
        "unwrap",
        "The field of each JSON record that holds the real record as a line, such as Docker's `log`.",
    ),
    (
        "on_missing",
        "What to do with a record that lacks the item or the named weight: `error` (default) or `skip`.",
    ),
    ("charset", "The body's character set, such as `windows-1252`, if it is not UTF-8."),
    ("delimiter", "Between the cells of a table: `comma`, `semicolon`, `tab` or `pipe`."),
    ("decimal", "The decimal mark of numbers written as text: `point` or `comma`."),
    ("date_order", "How to read a date like 03/04/2026: `dmy` or `mdy`."),
    ("time_unit", "The unit of numeric times: `s` (default), `ms`, `us` or `ns`."),
    ("utc_offset", "The offset of times that state none, such as `-05:00`. The default is UTC."),
];

/// What a request's `Content-Type` says of its body.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Label {
    Absent,
    /// What curl, and the programs built on it, send unless told otherwise.
    Form,
    Of(Format),
}

#[derive(Debug, Clone)]
pub(crate) struct Options {
    /// What the caller chose. With `unwrap`, it is the format of the unwrapped line.
    pub(super) format: Option<Format>,
    pub(super) label: Label,
    pub(super) charset: Option<&'static Encoding>,
    pub(crate) records: RecordOptions,
}

impl Options {
    pub(crate) fn new(direction: Direction, format: Option<Format>) -> Self {
        Self { format, label: Label::Absent, charset: None, records: RecordOptions::new(direction) }
    }

    /// Takes a request's `Content-Type`, after its parameters, which beat it.
    pub(crate) fn set_content_type(&mut self, content_type: Option<&str>) -> Result<(), Error> {
        let mut parts = content_type.unwrap_or_default().split(';');
        let is_settled = self.format.is_some() || self.records.pattern.is_some();
        self.label = match parts.next().unwrap_or_default().trim() {
            "" => Label::Absent,
            form if form.eq_ignore_ascii_case("application/x-www-form-urlencoded") => Label::Form,
            media_type => match format_of(media_type) {
                Err(_) if is_settled => Label::Absent,
                format => Label::Of(format?),
            },
        };
        for (name, value) in parts.filter_map(|part| part.split_once('=')) {
            if name.trim().eq_ignore_ascii_case("charset") && self.charset.is_none() {
                self.charset = Some(charset(value.trim().trim_matches('"'))?);
            }
        }
        Ok(())
    }

    /// Takes one of [`PARAMETERS`]; false when `key` is not among them.
    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<bool, Error> {
        match key {
            "charset" => self.charset = Some(charset(value)?),
            "format" => {
                let format = Format::from_str(value, false).map_err(|_| {
                    let known: Vec<_> =
                        Format::value_variants().iter().map(|it| it.name()).collect();
                    Error::invalid(format!(
                        "format is {}; use one of {}",
                        quote(value),
                        known.join(", ")
                    ))
                })?;
                set_once(&mut self.format, key, format)?;
            }
            _ => return self.records.set(key, value),
        }
        Ok(true)
    }

    /// Refuses whatever no input could make right.
    pub(crate) fn check_alone(&self) -> Result<(), Error> {
        let mut strict = self.clone();
        strict.records.skip_invalid = false;
        let reading = sniff::body(b"{}", &strict)?;
        if Recipe::new(&strict.records, reading.of_records().defaults()).fields.len() > MAX_FIELDS {
            return Err(Error::invalid(format!("more than {MAX_FIELDS} fields are named")));
        }
        Decoder::new(reading, &strict.records).map(drop)
    }

    /// Whether the caller has left the format open.
    pub(crate) fn guesses_format(&self) -> bool {
        self.format.is_none() && self.records.pattern.is_none()
    }

    /// Roughly the work of decoding a body, in bytes of plain input.
    pub(crate) fn cost(&self, body_bytes: usize) -> usize {
        let is_json_records =
            self.format.is_some_and(Format::is_json) && self.records.names_fields();
        match self.records.expressions() {
            // Most of a record is only passed over.
            0 if is_json_records && self.records.routes.is_none() => body_bytes / 2,
            expressions => body_bytes.saturating_mul(1 + 64 * expressions),
        }
    }

    /// Refuses options that `format` would have to ignore.
    pub(super) fn check(&self, format: Format) -> Result<(), Error> {
        let has_no_fields =
            matches!(format.properties().entries, Entries::BareItems | Entries::Events);
        if has_no_fields && self.records.names_fields() {
            return Err(Error::invalid(
                "item_field and its companions need records, and this format has none; \
                 send the input as JSON, NDJSON, CSV or TSV, set format, or set pattern",
            ));
        }
        if self.records.columns.is_some()
            && !format.is_table()
            && !matches!(format, Format::W3c | Format::Zeek)
        {
            return Err(Error::invalid(
                "columns is for tables; set format to csv, tsv, w3c or zeek",
            ));
        }
        if self.records.delimiter.is_some() && !format.is_table() {
            return Err(Error::invalid("delimiter is for tables; send the input as CSV or TSV"));
        }
        Ok(())
    }
}

fn format_of(media_type: &str) -> Result<Format, Error> {
    let is_named = |format: &Format| {
        format.properties().media_types.iter().any(|name| name.eq_ignore_ascii_case(media_type))
    };
    Format::ALL.iter().copied().find(is_named).ok_or_else(|| {
        let known: Vec<_> = Format::by_media_type().map(|(name, _)| name).collect();
        let (given, known) = (quote(media_type), known.join(", "));
        let detail = format!("Content-Type {given} is not supported; use one of {known}");
        Error::new(ErrorKind::Unsupported, detail)
    })
}

fn charset(label: &str) -> Result<&'static Encoding, Error> {
    // The web's table reads ASCII as Windows-1252, which would garble mislabelled UTF-8.
    if label.eq_ignore_ascii_case("us-ascii") || label.eq_ignore_ascii_case("ascii") {
        return Ok(UTF_8);
    }
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        let detail = format!(
            "charset {} is not supported; use a label such as utf-8, utf-16le or windows-1252",
            quote(label)
        );
        Error::new(ErrorKind::Unsupported, detail)
    })
}
