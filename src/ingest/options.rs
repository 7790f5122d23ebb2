//! What the caller says about the input: its format, its character set, and its records.

use encoding_rs::{Encoding, UTF_8};

use super::error::{Error, ErrorKind, quote};
use super::formats::{Entries, Format};
use super::record_options::{Direction, RecordOptions};

/// The query parameters of a write, with their descriptions.
pub(crate) const PARAMETERS: &[(&str, &str)] = &[
    (
        "item_field",
        "The field or column that holds the item, such as `request.path`. Repeat it, up to 8 times, to join values with a space.",
    ),
    ("weight_field", "The field or column that holds the weight."),
    ("time_field", "The field or column that holds the time."),
    ("op_field", "The field or column that says `insert` or `delete`."),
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

#[derive(Debug, Clone)]
pub(crate) struct Options {
    /// `None` leaves a [`Reader`](super::Reader) to find out.
    pub(super) format: Option<Format>,
    pub(super) charset: Option<&'static Encoding>,
    pub(crate) records: RecordOptions,
}

impl Options {
    pub(crate) fn new(direction: Direction, format: Option<Format>) -> Self {
        Self { format, charset: None, records: RecordOptions::new(direction) }
    }

    /// The options that a `Content-Type` header gives.
    pub(crate) fn for_request(
        direction: Direction,
        content_type: Option<&str>,
    ) -> Result<Self, Error> {
        let mut parts = content_type.unwrap_or_default().split(';');
        let format = format_of(parts.next().unwrap_or_default().trim())?;
        let mut options = Self::new(direction, Some(format));
        for (name, value) in parts.filter_map(|part| part.split_once('=')) {
            if name.trim().eq_ignore_ascii_case("charset") {
                options.charset = Some(charset(value.trim().trim_matches('"'))?);
            }
        }
        Ok(options)
    }

    /// Takes one of [`PARAMETERS`]; false when `key` is not among them.
    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<bool, Error> {
        if key != "charset" {
            return self.records.set(key, value);
        }
        self.charset = Some(charset(value)?);
        Ok(true)
    }

    /// The format of a request's body, for which the caller always names one.
    pub(super) fn stated_format(&self) -> Result<Format, Error> {
        self.format.ok_or_else(|| Error::new(ErrorKind::Unsupported, "the body has no format"))
    }

    /// Refuses options that `format` would have to ignore.
    pub(super) fn check(&self, format: Format) -> Result<(), Error> {
        let has_no_fields =
            matches!(format.properties().entries, Entries::BareItems | Entries::Events);
        if has_no_fields && self.records.names_fields() {
            return Err(Error::invalid(
                "item_field and its companions need records, and this format has none; \
                 send the input as JSON, NDJSON, CSV or TSV",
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
