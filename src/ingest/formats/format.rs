//! The table of input formats. A new format is a row at the end of `formats!`.

use super::line_records::OpenLines;
use super::{declared, json, lines, logfmt, pattern, syslog, text, weblog};
use crate::ingest::diagnostics::{Error, diagnostic};
use crate::ingest::mapping::{BatchBuilder, DefaultFields};
use crate::ingest::options::RecordOptions;
use crate::ingest::values::LINE;

/// Reads every line of a text into the batch.
pub(crate) type ReadLines = fn(&str, &RecordOptions, &mut BatchBuilder) -> Result<(), Error>;

/// How the input is split into entries.
#[derive(Clone, Copy)]
pub(crate) enum Framing {
    /// Each line is an entry.
    Lines(ReadLines),
    /// Each line is a record.
    LineRecords(OpenLines, DefaultFields),
    /// Each line is a JSON value.
    JsonLines,
    /// Rows under a header. These delimiters are tried in order.
    Table(&'static [u8; 4]),
    /// One JSON value.
    Json,
    /// One protobuf message.
    Protobuf,
}

/// What an entry holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum EntryKind {
    /// An item and nothing else, so every byte of a line is the item's.
    BareItems,
    /// An item, a weight and a time, in fixed places.
    Events,
    /// Fields that the user can name.
    Records,
    /// The same, but two fields may share text, as a request and its path do.
    OverlappingRecords,
}

/// How the OpenAPI document shows a body.
#[derive(Clone, Copy)]
pub(crate) enum BodySchema {
    Entries,
    Binary,
    /// Text, with this description.
    Described(&'static str),
    /// Text, with this example.
    Example(&'static str),
}

pub(crate) struct FormatProperties {
    pub(crate) framing: Framing,
    pub(crate) entries: EntryKind,
    /// The values of `Content-Type` that choose it. The first is the usual one.
    pub(crate) media_types: &'static [&'static str],
    pub(crate) body: BodySchema,
}

macro_rules! formats {
    ($($(#[$attribute:meta])* $variant:ident { $($properties:tt)* })+) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
        pub(crate) enum Format {
            $($(#[$attribute])* $variant,)+
        }

        impl Format {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),+];

            pub(crate) fn properties(self) -> &'static FormatProperties {
                match self { $(Self::$variant => &FormatProperties { $($properties)* },)+ }
            }
        }
    };
}

formats! {
    /// An array of entries or records
    Json {
        framing: Framing::Json,
        entries: EntryKind::Records,
        media_types: &["application/json"],
        body: BodySchema::Entries,
    }
    /// An entry or a record a line
    Ndjson {
        framing: Framing::JsonLines,
        entries: EntryKind::Records,
        media_types: &["application/x-ndjson", "application/ndjson", "application/jsonl"],
        body: BodySchema::Described("An entry on each line."),
    }
    /// An item a line
    Lines {
        framing: Framing::Lines(lines::read_items),
        entries: EntryKind::BareItems,
        media_types: &["text/plain"],
        body: BodySchema::Example("/home\n/pay\n"),
    }
    /// Records under a header
    Csv {
        framing: Framing::Table(b",;\t|"),
        entries: EntryKind::Records,
        media_types: &["text/csv"],
        body: BodySchema::Example("item,weight\n/pay,3\n"),
    }
    /// The same, between tabs
    Tsv {
        framing: Framing::Table(b"\t,;|"),
        entries: EntryKind::Records,
        media_types: &["text/tab-separated-values"],
        body: BodySchema::Example("item\tweight\n/pay\t3\n"),
    }
    #[value(skip)]
    Protobuf {
        framing: Framing::Protobuf,
        entries: EntryKind::Events,
        media_types: &["application/x-protobuf", "application/protobuf"],
        body: BodySchema::Binary,
    }
    /// item<TAB>weight[<TAB>time], with no header
    Weighted {
        framing: Framing::Lines(lines::read_weighted),
        entries: EntryKind::Events,
        media_types: &[],
        body: BodySchema::Example("/pay\t3\n"),
    }
    /// The common or combined log of Apache and nginx
    Weblog {
        framing: Framing::LineRecords(
            weblog::open,
            DefaultFields { item: Some("target"), time: Some("time") },
        ),
        entries: EntryKind::OverlappingRecords,
        media_types: &[],
        body: BodySchema::Described("A request on each line."),
    }
    /// key=value pairs
    Logfmt {
        framing: Framing::LineRecords(logfmt::open, DefaultFields::ENTRY),
        entries: EntryKind::Records,
        media_types: &[],
        body: BodySchema::Example("item=/pay weight=3\n"),
    }
    /// A log with a #Fields: line, as from IIS and CloudFront
    W3c {
        framing: Framing::LineRecords(
            declared::open_w3c,
            DefaultFields { item: Some("cs-uri-stem"), time: Some("time") },
        ),
        entries: EntryKind::Records,
        media_types: &[],
        body: BodySchema::Example("#Fields: cs-uri-stem\n/pay\n"),
    }
    /// Zeek's log, between tabs
    Zeek {
        framing: Framing::LineRecords(
            declared::open_zeek,
            DefaultFields { item: None, time: Some("ts") },
        ),
        entries: EntryKind::Records,
        media_types: &[],
        body: BodySchema::Example("#fields\titem\n/pay\n"),
    }
    #[value(skip)]
    Pattern {
        framing: Framing::LineRecords(pattern::open, DefaultFields::ENTRY),
        entries: EntryKind::OverlappingRecords,
        media_types: &[],
        body: BodySchema::Described("Lines that match `pattern`."),
    }
    /// Syslog lines, by RFC 3164 or 5424
    Syslog {
        framing: Framing::LineRecords(
            syslog::open,
            DefaultFields { item: Some("message"), time: Some("time") },
        ),
        entries: EntryKind::OverlappingRecords,
        media_types: &[],
        body: BodySchema::Example("Jan  5 10:00:00 web1 sshd[12]: session opened\n"),
    }
    // This is what `lines` means once a field is named.
    #[value(skip)]
    Text {
        framing: Framing::LineRecords(text::open, DefaultFields { item: Some(LINE), time: None }),
        entries: EntryKind::Records,
        media_types: &[],
        body: BodySchema::Described("Lines whose only field is `line`."),
    }
}

impl Format {
    /// The usual media type of each format that has one, with its body.
    pub(crate) fn by_media_type() -> impl Iterator<Item = (&'static str, BodySchema)> {
        let properties = Self::ALL.iter().map(|format| format.properties());
        properties.filter_map(|it| Some((*it.media_types.first()?, it.body)))
    }

    pub(crate) fn name(self) -> String {
        format!("{:?}", if self == Self::Text { Self::Lines } else { self }).to_lowercase()
    }

    pub(crate) fn is_json(self) -> bool {
        matches!(self.properties().framing, Framing::Json | Framing::JsonLines)
    }

    /// Whether it is read field by field.
    pub(crate) fn has_records(self, options: &RecordOptions) -> bool {
        match self.properties().framing {
            Framing::LineRecords(..) | Framing::Table(_) => true,
            Framing::Json | Framing::JsonLines => options.names_fields(),
            Framing::Lines(_) | Framing::Protobuf => false,
        }
    }

    pub(crate) fn defaults(self) -> DefaultFields {
        match self.properties().framing {
            Framing::LineRecords(_, defaults) => defaults,
            _ => DefaultFields::ENTRY,
        }
    }

    pub(crate) fn default_item(self) -> Option<&'static str> {
        self.defaults().item
    }

    /// How to read a single line in this format, if it has a record on each line.
    pub(crate) fn open_lines(self) -> Option<OpenLines> {
        match self.properties().framing {
            Framing::LineRecords(open, _) => Some(open),
            Framing::Json | Framing::JsonLines => Some(json::open_lines),
            Framing::Lines(_) | Framing::Table(_) | Framing::Protobuf => None,
        }
    }

    /// Rejects options that this format would have to ignore.
    pub(crate) fn check(self, options: &RecordOptions) -> Result<(), Error> {
        let has_fields =
            !matches!(self.properties().entries, EntryKind::BareItems | EntryKind::Events);
        let has_columns = self.is_table() || matches!(self, Self::W3c | Self::Zeek);
        let problem = if options.names_fields() && !has_fields {
            diagnostic!(
                "`item_field` and its companions need records, and this format has none; \
                 send the input as JSON, NDJSON, CSV or TSV, set `format`, or set `pattern`"
            )
        } else if options.columns.is_some() && !has_columns {
            diagnostic!("`columns` is for tables; set `format` to csv, tsv, w3c or zeek")
        } else if options.delimiter.is_some() && !self.is_table() {
            diagnostic!("`delimiter` is for tables; send the input as CSV or TSV")
        } else {
            return Ok(());
        };
        Err(Error::invalid(problem))
    }

    pub(crate) fn is_table(self) -> bool {
        matches!(self.properties().framing, Framing::Table(_))
    }
}

/// The format of an input, and of any lines that are wrapped in its records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct InputFormat {
    pub(crate) format: Format,
    /// The format of the lines that `unwrap` takes out.
    pub(crate) inner: Option<Format>,
}

impl InputFormat {
    /// The format in which the fields are found.
    pub(crate) fn record_format(self) -> Format {
        self.inner.unwrap_or(self.format)
    }

    pub(crate) fn name(self) -> String {
        match self.inner {
            Some(inner) => format!("{} in {}", inner.name(), self.format.name()),
            None => self.format.name(),
        }
    }
}
