//! Splits a file into request bodies that can each be read alone, by repeating its header in each.

use super::decoder::Decoder;
use crate::ingest::formats::{Document, Format};
use crate::ingest::values::BAD_BYTE;

#[derive(Default)]
pub(crate) struct BodySplitter {
    /// The text that the next body starts with.
    preamble: String,
    /// The latest of each directive of a W3C or Zeek log.
    directives: [String; 4],
}

impl BodySplitter {
    /// The body for `used`, the text that the decoder has just read.
    pub(crate) fn next_body(&mut self, used: &str, format: Format, decoder: &Decoder) -> Vec<u8> {
        let mut body = self.preamble.clone() + used;
        match (format, decoder.json) {
            (Format::Json, Document::Element { is_wrapped }) => {
                body.truncate(body.trim_ascii_end().trim_end_matches(',').len());
                body += if is_wrapped { "]}" } else { "]" };
                self.preamble = if is_wrapped { "{\"items\":[" } else { "[" }.into();
            }
            (Format::Json, Document::AfterArray { is_wrapped: true }) => body.push('}'),
            (Format::W3c | Format::Zeek, _) => {
                for line in used.lines().filter(|line| line.starts_with('#')) {
                    let kinds = ["#separator", "#unset_field", "#empty_field", "#fields"];
                    let is_kind = |kind: &&str| {
                        line.get(..kind.len()).is_some_and(|it| it.eq_ignore_ascii_case(kind))
                    };
                    if let Some(kind) = kinds.iter().position(is_kind) {
                        self.directives[kind] = format!("{line}\n");
                    }
                }
                self.preamble = self.directives.concat();
            }
            _ => {
                if let Some(header) =
                    decoder.table.header_bytes.clone().and_then(|span| used.get(span))
                {
                    self.preamble = header.into();
                }
            }
        }
        if !decoder.has_bad_bytes {
            return body.into();
        }
        body.split(BAD_BYTE).map(str::as_bytes).collect::<Vec<_>>().join(&0xff)
    }
}
