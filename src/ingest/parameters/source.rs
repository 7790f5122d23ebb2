//! The options that choose how an input's bytes are read: its format and its character set.

use encoding_rs::{Encoding, UTF_8};

use crate::ingest::diagnostics::{Error, ErrorKind, diagnostic, quote};
use crate::ingest::formats::Format;

/// What a request's `Content-Type` says of its body.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum ContentType {
    #[default]
    Absent,
    /// What curl, and the programs built on it, send unless told otherwise.
    Form,
    Of(Format),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct SourceOptions {
    /// The format that the caller chose. With `unwrap`, it is the format of the unwrapped line.
    pub(crate) format: Option<Format>,
    pub(crate) content_type: ContentType,
    pub(crate) charset: Option<&'static Encoding>,
}

pub(super) fn format_of(media_type: &str) -> Result<Format, Error> {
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
