//! The table of input formats. A new one is a file beside this, and a row at the end of `formats!`.

pub(super) mod json;
mod lines;
pub(super) mod protobuf;
pub(super) mod table;
pub(super) mod weblog;

use super::columns::Columns;
use super::error::Error;
use super::record_options::RecordOptions;

/// Reads every line of a text into the columns.
pub(super) type ReadLines = fn(&str, &RecordOptions, &mut Columns) -> Result<(), Error>;

/// How the input is cut into entries.
#[derive(Clone, Copy)]
pub(super) enum Framing {
    /// Each line stands alone.
    Lines(ReadLines),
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
        // The last is what curl sends unless told otherwise.
        media_types: &["application/json", "", "application/x-www-form-urlencoded"],
        body: Body::Entries,
    }
    /// An entry or a record a line
    Ndjson {
        framing: Framing::Lines(json::read_lines),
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
        framing: Framing::Lines(weblog::read),
        entries: Entries::OverlappingRecords,
        media_types: &[],
        body: Body::Described("A request on each line."),
    }
}

impl Format {
    /// The usual media type of each format that has one, with its body.
    pub(crate) fn by_media_type() -> impl Iterator<Item = (&'static str, Body)> {
        let properties = Self::ALL.iter().map(|format| format.properties());
        properties.filter_map(|it| Some((*it.media_types.first()?, it.body)))
    }

    pub(super) fn is_table(self) -> bool {
        matches!(self.properties().framing, Framing::Table(_))
    }
}
