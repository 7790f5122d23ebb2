//! What the caller says about the input: its format, and where the fields are.

use encoding_rs::{Encoding, UTF_8};

use super::error::{Error, ErrorKind, quote};
use super::number::Decimal;
use super::time::{self, DateOrder, TimeStyle, TimeUnit};

pub(super) const MAX_ITEM_FIELDS: usize = 8;
const MAX_FIELD_NAME_BYTES: usize = 256;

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

/// The media types of a write.
pub(crate) const MEDIA_TYPES: &[&str] = &[
    "application/json",
    "application/x-ndjson",
    "text/plain",
    "text/csv",
    "text/tab-separated-values",
    "application/x-protobuf",
];

/// Which of the three write routes the input came by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Insert,
    Delete,
    Both,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    /// An item a line
    Lines,
    /// item<TAB>weight[<TAB>time], with no header
    Weighted,
    /// An array of entries or records
    Json,
    /// An entry or a record a line
    Ndjson,
    /// Records under a header
    Csv,
    /// The same, between tabs
    Tsv,
    /// The common or combined log of Apache and nginx
    Weblog,
    #[value(skip)]
    Protobuf,
}

impl Format {
    pub(super) fn is_table(self) -> bool {
        matches!(self, Self::Csv | Self::Tsv)
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Options {
    pub(super) direction: Direction,
    /// `None` leaves a [`Reader`](super::Reader) to find out.
    pub(super) format: Option<Format>,
    pub(super) charset: Option<&'static Encoding>,
    pub(super) item_fields: Vec<String>,
    pub(super) weight_field: Option<String>,
    pub(super) time_field: Option<String>,
    pub(super) op_field: Option<String>,
    pub(super) skip_missing: bool,
    /// Whether a record must have the named time. Its arrival says nothing of a line in a file.
    pub(crate) needs_time: bool,
    pub(super) delimiter: Option<u8>,
    pub(super) decimal: Option<Decimal>,
    pub(super) time_style: TimeStyle,
    /// A query names items; it has no use for entry objects.
    pub(super) bare_items_only: bool,
}

impl Options {
    pub(crate) fn new(direction: Direction, format: Option<Format>) -> Self {
        Self {
            direction,
            format,
            charset: None,
            item_fields: Vec::new(),
            weight_field: None,
            time_field: None,
            op_field: None,
            skip_missing: false,
            needs_time: false,
            delimiter: None,
            decimal: None,
            time_style: TimeStyle::default(),
            bare_items_only: false,
        }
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
        match key {
            "item_field" if self.item_fields.len() == MAX_ITEM_FIELDS => {
                return Err(Error::invalid(format!(
                    "give item_field at most {MAX_ITEM_FIELDS} times"
                )));
            }
            "item_field" => self.item_fields.push(field_name(key, value)?),
            "weight_field" => set_once(&mut self.weight_field, key, field_name(key, value)?)?,
            "time_field" => set_once(&mut self.time_field, key, field_name(key, value)?)?,
            "op_field" => set_once(&mut self.op_field, key, field_name(key, value)?)?,
            "on_missing" => {
                self.skip_missing = choose(key, value, &[("error", false), ("skip", true)])?;
            }
            "charset" => self.charset = Some(charset(value)?),
            "delimiter" => {
                let names = [("comma", b','), ("semicolon", b';'), ("tab", b'\t'), ("pipe", b'|')];
                let literal = names.iter().find(|(_, byte)| value.as_bytes() == [*byte]);
                let name = literal.map_or(value, |(name, _)| name);
                set_once(&mut self.delimiter, key, choose(key, name, &names)?)?;
            }
            "decimal" => {
                let marks = [("point", Decimal::Point), ("comma", Decimal::Comma)];
                set_once(&mut self.decimal, key, choose(key, value, &marks)?)?;
            }
            "date_order" => {
                let orders = [("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)];
                set_once(&mut self.time_style.order, key, choose(key, value, &orders)?)?;
            }
            "time_unit" => {
                use TimeUnit::{Micros, Millis, Nanos, Seconds};
                let units = [("s", Seconds), ("ms", Millis), ("us", Micros), ("ns", Nanos)];
                set_once(&mut self.time_style.unit, key, choose(key, value, &units)?)?;
            }
            "utc_offset" => {
                set_once(&mut self.time_style.offset_seconds, key, time::parse_offset(value)?)?;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Whether the input is records of the user's own shape.
    pub(super) fn names_fields(&self) -> bool {
        !self.item_fields.is_empty()
            || self.weight_field.is_some()
            || self.time_field.is_some()
            || self.op_field.is_some()
    }

    /// Refuses options that `format` would have to ignore.
    pub(super) fn check(&self, format: Format) -> Result<(), Error> {
        let has_no_fields = matches!(format, Format::Lines | Format::Weighted | Format::Protobuf);
        if has_no_fields && self.names_fields() {
            return Err(Error::invalid(
                "item_field and its companions need records, and this format has none; \
                 send the input as JSON, NDJSON, CSV or TSV",
            ));
        }
        if self.delimiter.is_some() && !format.is_table() {
            return Err(Error::invalid("delimiter is for tables; send the input as CSV or TSV"));
        }
        Ok(())
    }
}

fn format_of(media_type: &str) -> Result<Format, Error> {
    const KNOWN: &[(&str, Format)] = &[
        ("application/json", Format::Json),
        ("text/plain", Format::Lines),
        ("application/x-protobuf", Format::Protobuf),
        ("application/x-ndjson", Format::Ndjson),
        ("text/csv", Format::Csv),
        ("text/tab-separated-values", Format::Tsv),
        ("", Format::Json),
        // What curl sends unless told otherwise.
        ("application/x-www-form-urlencoded", Format::Json),
        ("application/protobuf", Format::Protobuf),
        ("application/ndjson", Format::Ndjson),
        ("application/jsonl", Format::Ndjson),
    ];
    let known = KNOWN.iter().find(|(name, _)| name.eq_ignore_ascii_case(media_type));
    known.map(|(_, format)| *format).ok_or_else(|| {
        let (given, known) = (quote(media_type), MEDIA_TYPES.join(", "));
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

fn field_name(key: &str, value: &str) -> Result<String, Error> {
    if value.trim().is_empty() || value.len() > MAX_FIELD_NAME_BYTES {
        return Err(Error::invalid(format!(
            "{key} must name a field in 1 to {MAX_FIELD_NAME_BYTES} bytes"
        )));
    }
    Ok(value.to_owned())
}

fn set_once<T>(slot: &mut Option<T>, key: &str, value: T) -> Result<(), Error> {
    match slot.replace(value) {
        Some(_) => Err(Error::invalid(format!("{key} is given twice; give it once"))),
        None => Ok(()),
    }
}

fn choose<T: Copy>(key: &str, value: &str, choices: &[(&str, T)]) -> Result<T, Error> {
    let chosen = choices.iter().find(|(name, _)| *name == value);
    chosen.map(|(_, choice)| *choice).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        Error::invalid(format!("{key} is {}; use one of {}", quote(value), names.join(", ")))
    })
}
