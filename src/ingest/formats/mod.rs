//! The table of input formats. A new one is a file beside this, and a row at the end of `formats!`.

pub(super) mod declared;
pub(super) mod json;
pub(super) mod line_records;
mod lines;
pub(super) mod logfmt;
mod pattern;
pub(super) mod protobuf;
pub(super) mod table;
pub(super) mod weblog;

use self::line_records::OpenLines;
use super::columns::Columns;
use super::error::Error;
use super::recipe::Defaults;
use super::record_options::RecordOptions;

/// Reads every line of a text into the columns.
pub(super) type ReadLines = fn(&str, &RecordOptions, &mut Columns) -> Result<(), Error>;

/// How the input is cut into entries.
#[derive(Clone, Copy)]
pub(super) enum Framing {
    /// Each line is an entry.
    Lines(ReadLines),
    /// Each line is a record.
    LineRecords(OpenLines, Defaults),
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
pub(super) enum Entries {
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
pub(crate) enum Body {
    Entries,
    Binary,
    Described(&'static str),
    Like(&'static str),
}

pub(super) struct Properties {
    pub(super) framing: Framing,
    pub(super) entries: Entries,
    /// The values of `Content-Type` that choose it. The first is the usual one.
    pub(super) media_types: &'static [&'static str],
    pub(super) body: Body,
}

macro_rules! formats {
    ($($(#[$attribute:meta])* $variant:ident { $($properties:tt)* })+) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
        pub(crate) enum Format {
            $($(#[$attribute])* $variant,)+
        }

        impl Format {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),+];

            pub(super) fn properties(self) -> &'static Properties {
                match self { $(Self::$variant => &Properties { $($properties)* },)+ }
            }
        }
    };
}

formats! {
    /// An array of entries or records
    Json {
        framing: Framing::Json,
        entries: Entries::Records,
        media_types: &["application/json"],
        body: Body::Entries,
    }
    /// An entry or a record a line
    Ndjson {
        framing: Framing::JsonLines,
        entries: Entries::Records,
        media_types: &["application/x-ndjson", "application/ndjson", "application/jsonl"],
        body: Body::Described("An entry on each line."),
    }
    /// An item a line
    Lines {
        framing: Framing::Lines(lines::read_items),
        entries: Entries::BareItems,
        media_types: &["text/plain"],
        body: Body::Like("/home\n/pay\n"),
    }
    /// Records under a header
    Csv {
        framing: Framing::Table(b",;\t|"),
        entries: Entries::Records,
        media_types: &["text/csv"],
        body: Body::Like("item,weight\n/pay,3\n"),
    }
    /// The same, between tabs
    Tsv {
        framing: Framing::Table(b"\t,;|"),
        entries: Entries::Records,
        media_types: &["text/tab-separated-values"],
        body: Body::Like("item\tweight\n/pay\t3\n"),
    }
    #[value(skip)]
    Protobuf {
        framing: Framing::Protobuf,
        entries: Entries::Events,
        media_types: &["application/x-protobuf", "application/protobuf"],
        body: Body::Binary,
    }
    /// item<TAB>weight[<TAB>time], with no header
    Weighted {
        framing: Framing::Lines(lines::read_weighted),
        entries: Entries::Events,
        media_types: &[],
        body: Body::Like("/pay\t3\n"),
    }
    /// The common or combined log of Apache and nginx
    Weblog {
        framing: Framing::LineRecords(weblog::open, Defaults { item: Some("target"), time: Some("time") }),
        entries: Entries::OverlappingRecords,
        media_types: &[],
        body: Body::Described("A request on each line."),
    }
    /// key=value pairs
    Logfmt {
        framing: Framing::LineRecords(logfmt::open, Defaults::ENTRY),
        entries: Entries::Records,
        media_types: &[],
        body: Body::Like("item=/pay weight=3\n"),
    }
    /// A log with a #Fields: line, as from IIS and CloudFront
    W3c {
        framing: Framing::LineRecords(declared::open_w3c, Defaults { item: Some("cs-uri-stem"), time: Some("time") }),
        entries: Entries::Records,
        media_types: &[],
        body: Body::Like("#Fields: cs-uri-stem\n/pay\n"),
    }
    /// Zeek's log, between tabs
    Zeek {
        framing: Framing::LineRecords(declared::open_zeek, Defaults { item: None, time: Some("ts") }),
        entries: Entries::Records,
        media_types: &[],
        body: Body::Like("#fields\titem\n/pay\n"),
    }
    #[value(skip)]
    Pattern {
        framing: Framing::LineRecords(pattern::open, Defaults::ENTRY),
        entries: Entries::OverlappingRecords,
        media_types: &[],
        body: Body::Described("Lines that match `pattern`."),
    }
}

impl Format {
    /// The usual media type of each format that has one, with its body.
    pub(crate) fn by_media_type() -> impl Iterator<Item = (&'static str, Body)> {
        let properties = Self::ALL.iter().map(|format| format.properties());
        properties.filter_map(|it| Some((*it.media_types.first()?, it.body)))
    }

    pub(crate) fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub(super) fn is_json(self) -> bool {
        matches!(self.properties().framing, Framing::Json | Framing::JsonLines)
    }

    /// Whether it is read field by field.
    pub(super) fn has_records(self, options: &RecordOptions) -> bool {
        match self.properties().framing {
            Framing::LineRecords(..) | Framing::Table(_) => true,
            Framing::Json | Framing::JsonLines => options.names_fields(),
            Framing::Lines(_) | Framing::Protobuf => false,
        }
    }

    pub(super) fn defaults(self) -> Defaults {
        match self.properties().framing {
            Framing::LineRecords(_, defaults) => defaults,
            _ => Defaults::ENTRY,
        }
    }

    /// How it reads a line that stands alone, if it can.
    pub(super) fn open_lines(self) -> Option<OpenLines> {
        match self.properties().framing {
            Framing::LineRecords(open, _) => Some(open),
            Framing::Json | Framing::JsonLines => Some(json::open_lines),
            Framing::Lines(_) | Framing::Table(_) | Framing::Protobuf => None,
        }
    }

    pub(super) fn is_table(self) -> bool {
        matches!(self.properties().framing, Framing::Table(_))
    }
}
