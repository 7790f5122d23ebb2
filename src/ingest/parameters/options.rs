//! Everything that the caller says about an input.

use encoding_rs::{Encoding, UTF_8};

use crate::ingest::diagnostics::{Error, ErrorKind, diagnostic, quote};
use crate::ingest::formats::Format;
use crate::ingest::options::RecordOptions;
use crate::ingest::values::Direction;

/// What a request's `Content-Type` says of its body.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ContentType {
    Absent,
    /// What curl, and the programs built on it, send unless told otherwise.
    Form,
    Of(Format),
}

#[derive(Debug, Clone)]
pub(crate) struct Options {
    /// The format that the caller chose. With `unwrap`, it is the format of the unwrapped line.
    pub(crate) format: Option<Format>,
    pub(crate) content_type: ContentType,
    pub(crate) charset: Option<&'static Encoding>,
    /// Whether to choose an item for a file whose records have none. No field may be named.
    pub(crate) surveys: bool,
    pub(crate) records: RecordOptions,
}

impl Options {
    pub(crate) fn new(direction: Direction, format: Option<Format>) -> Self {
        let records = RecordOptions { direction, ..RecordOptions::default() };
        Self { format, content_type: ContentType::Absent, charset: None, surveys: false, records }
    }

    /// Applies a request's `Content-Type`. Set the parameters first, since they override it.
    pub(crate) fn set_content_type(&mut self, content_type: Option<&str>) -> Result<(), Error> {
        let mut parts = content_type.unwrap_or_default().split(';');
        self.content_type = match parts.next().unwrap_or_default().trim() {
            "" => ContentType::Absent,
            form if form.eq_ignore_ascii_case("application/x-www-form-urlencoded") => {
                ContentType::Form
            }
            media_type => match format_of(media_type) {
                Err(_) if !self.guesses_format() => ContentType::Absent,
                format => ContentType::Of(format?),
            },
        };
        for (name, value) in parts.filter_map(|part| part.split_once('=')) {
            if name.trim().eq_ignore_ascii_case("charset") && self.charset.is_none() {
                self.charset = Some(parse_charset(value.trim().trim_matches('"'))?);
            }
        }
        Ok(())
    }

    /// Whether the caller gave neither a format nor a pattern.
    pub(crate) fn guesses_format(&self) -> bool {
        self.format.is_none() && self.records.pattern.is_none()
    }

    /// Roughly the work of decoding a body, in bytes of plain input.
    pub(crate) fn cost(&self, body_bytes: usize) -> usize {
        let is_json_records =
            self.format.is_some_and(Format::is_json) && self.records.names_fields();
        match self.records.expression_count() {
            // Most of a record is skipped, which is cheaper than decoding it.
            0 if is_json_records && self.records.feed_counts.is_none() => body_bytes / 2,
            expression_count => body_bytes.saturating_mul(1 + 64 * expression_count),
        }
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

pub(super) fn parse_charset(label: &str) -> Result<&'static Encoding, Error> {
    // The web's table reads ASCII as Windows-1252, which would garble mislabelled UTF-8.
    if label.eq_ignore_ascii_case("us-ascii") || label.eq_ignore_ascii_case("ascii") {
        return Ok(UTF_8);
    }
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        let detail = diagnostic!(
            "`charset` {} is not supported; use a label such as utf-8, utf-16le or windows-1252",
            quote(label)
        );
        Error::new(ErrorKind::Unsupported, detail)
    })
}
