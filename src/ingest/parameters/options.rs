//! Everything that the caller says about an input.

use super::source::{ContentType, SourceOptions, format_of, parse_charset};
use super::table::Parameter;
use crate::ingest::diagnostics::Error;
use crate::ingest::formats::Format;
use crate::ingest::options::RecordOptions;
use crate::ingest::values::Direction;

#[derive(Debug, Clone)]
pub(crate) struct Options {
    pub(crate) source: SourceOptions,
    pub(crate) records: RecordOptions,
}

impl Options {
    pub(crate) fn new(direction: Direction, format: Option<Format>) -> Self {
        Self {
            source: SourceOptions { format, ..SourceOptions::default() },
            records: RecordOptions { direction, ..RecordOptions::default() },
        }
    }

    /// Sets the parameter `name`. Returns false if there is no such parameter.
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<bool, Error> {
        let Some(parameter) = Parameter::find(name) else { return Ok(false) };
        parameter.set(&mut self.source, &mut self.records, value).map(|()| true)
    }

    /// Applies a request's `Content-Type`. Call it after [`Self::set`], since parameters override
    /// it.
    pub(crate) fn set_content_type(&mut self, content_type: Option<&str>) -> Result<(), Error> {
        let mut parts = content_type.unwrap_or_default().split(';');
        self.source.content_type = match parts.next().unwrap_or_default().trim() {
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
            if name.trim().eq_ignore_ascii_case("charset") && self.source.charset.is_none() {
                self.source.charset = Some(parse_charset(value.trim().trim_matches('"'))?);
            }
        }
        Ok(())
    }

    /// Whether the caller gave neither a format nor a pattern.
    pub(crate) fn guesses_format(&self) -> bool {
        self.source.format.is_none() && self.records.pattern.is_none()
    }

    /// Roughly the work of decoding a body, in bytes of plain input.
    pub(crate) fn cost(&self, body_bytes: usize) -> usize {
        let is_json_records =
            self.source.format.is_some_and(Format::is_json) && self.records.names_fields();
        match self.records.expression_count() {
            // Most of a record is skipped, which is cheaper than decoding it.
            0 if is_json_records && self.records.feed_counts.is_none() => body_bytes / 2,
            expression_count => body_bytes.saturating_mul(1 + 64 * expression_count),
        }
    }
}
