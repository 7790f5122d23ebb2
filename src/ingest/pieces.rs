//! Cuts a file into bodies that can each be read alone, by giving each the header that it needs.

use super::charset::BAD_BYTE;
use super::decoder::Decoder;
use super::formats::Format;
use super::formats::json::Document;

#[derive(Default)]
pub(super) struct Pieces {
    /// What the next piece starts with.
    preamble: String,
    /// The latest of each directive of a W3C or Zeek log.
    directives: [String; 4],
}

impl Pieces {
    /// The body for `used`, the text that the decoder has just read.
    pub(super) fn cut(&mut self, used: &str, format: Format, decoder: &Decoder) -> Vec<u8> {
        let mut piece = self.preamble.clone() + used;
        match (format, decoder.json) {
            (Format::Json, Document::Element { is_wrapped }) => {
                piece.truncate(piece.trim_ascii_end().trim_end_matches(',').len());
                piece += if is_wrapped { "]}" } else { "]" };
                self.preamble = if is_wrapped { "{\"items\":[" } else { "[" }.into();
            }
            (Format::Json, Document::AfterArray { is_wrapped: true }) => piece.push('}'),
            (Format::W3c | Format::Zeek, _) => {
                for line in used.lines().filter(|line| line.starts_with('#')) {
                    let kinds = ["#separator", "#unset_field", "#empty_field", "#fields"];
                    let is_kind = |kind: &&str| {
                        line.get(..kind.len()).is_some_and(|it| it.eq_ignore_ascii_case(kind))
                    };
                    kinds
                        .iter()
                        .position(is_kind)
                        .into_iter()
                        .for_each(|kind| self.directives[kind] = format!("{line}\n"));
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
            return piece.into();
        }
        piece.split(BAD_BYTE).map(str::as_bytes).collect::<Vec<_>>().join(&0xff)
    }
}
