//! Some records of a file as a body for a feed, and how to split that body between two records.
//!
//! A piece starts with whatever header its format needs. Its lines are therefore counted from its
//! end. It is split by decoding it again, so that nothing here needs to know the formats.

use std::io::Read;

use serde::{Deserialize, Serialize};

use crate::ingest::{self, Decoded, Options, Position, Reader, Warning};

/// The state file of `--resume` holds these, so the fields' names are part of its format.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Piece {
    /// UTF-8, except where the file had bytes that are not text.
    #[serde(with = "char_for_each_byte")]
    pub(crate) body: Vec<u8>,
    pub(crate) format: String,
    /// The line or index in the file that follows the piece.
    end: usize,
    /// Whether `end` is a line. Otherwise it is an index in a JSON document.
    has_lines: bool,
    pub(crate) events: u64,
    /// The records that the feed will skip when it decodes the body.
    pub(crate) skipped: u64,
}

/// The position that follows the last record that was decoded.
fn end_of(decoded: &Decoded) -> Position {
    decoded.position(decoded.batch.len())
}

impl Piece {
    /// Takes the text from which the reader has just made `decoded`, if it keeps that.
    pub(super) fn take(reader: &mut Reader<'_>, decoded: &Decoded) -> Option<Self> {
        let body = Some(std::mem::take(&mut reader.piece)).filter(|body| !body.is_empty())?;
        Some(Self::new(body, reader.input_format().record_format().name(), decoded))
    }

    fn new(body: Vec<u8>, format: String, decoded: &Decoded) -> Self {
        Self {
            body,
            format,
            end: end_of(decoded).number(),
            has_lines: matches!(end_of(decoded), Position::Line(_)),
            events: decoded.events() as u64,
            skipped: decoded.skips.total(),
        }
    }

    /// The piece's last line or index in the file.
    pub(crate) fn last(&self) -> Position {
        let last = self.end.saturating_sub(1);
        if self.has_lines { Position::Line(last) } else { Position::Index(last) }
    }

    /// The options for decoding this body. Bad records are skipped, since the body may hold one
    /// that an earlier run skipped and that the feed would now reject.
    fn options(&self, feed: &Options) -> Option<Options> {
        let mut options = feed.clone();
        options.records.skip_invalid = true;
        options.set("charset", "utf-8").ok()?;
        if options.guesses_format() {
            options.set("format", &self.format).ok()?;
        }
        Some(options)
    }

    fn decode(&self, body: &[u8], feed: &Options) -> Option<Decoded> {
        ingest::decode(body, &self.options(feed)?).ok()
    }

    /// The warnings that the feed's reply will have about how it read the body.
    pub(crate) fn warnings(&self, feed: &Options) -> Vec<Warning> {
        let read = |options| ingest::decode_and_detect(&self.body, &options, None).ok();
        self.options(feed).and_then(read).map(|(_, warnings)| warnings).unwrap_or_default()
    }

    /// Adds to `pieces` the records from the line or index `start` on, and returns the number of
    /// events before them. Returns `None` if the body cannot be split there.
    pub(crate) fn split_off(
        self,
        start: usize,
        feed: &Options,
        pieces: &mut Vec<Self>,
    ) -> Option<u64> {
        if self.end <= start {
            return Some(self.events);
        }
        let earlier_records = match start {
            0 => 0,
            _ => self.records_before(start, feed),
        };
        if earlier_records == 0 {
            pieces.push(self);
            return Some(0);
        }
        if earlier_records == self.decode(&self.body, feed)?.records() {
            return Some(self.events);
        }
        self.split(feed)?.into_iter().map(|part| part.split_off(start, feed, pieces)).sum()
    }

    fn records_before(&self, start: usize, feed: &Options) -> u64 {
        let records_in = |body| self.decode(body, feed).map_or(0, |decoded| decoded.records());
        let later = self.end - start;
        if self.has_lines {
            let later_bytes: usize = self.lines().rev().take(later).map(<[u8]>::len).sum();
            records_in(&self.body[..self.body.len() - later_bytes])
        } else {
            records_in(&self.body).saturating_sub(later as u64)
        }
    }

    fn lines(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        let line_end = if self.body.contains(&b'\n') { b'\n' } else { b'\r' };
        self.body.split_inclusive(move |&byte| byte == line_end)
    }

    /// Splits the piece into two or more, near its middle. Returns `None` if it has one record,
    /// or if a very long first record is not a single line.
    pub(crate) fn split(&self, feed: &Options) -> Option<Vec<Self>> {
        let whole = self.decode(&self.body, feed).filter(|whole| whole.records() > 1)?;
        let mut parts =
            self.split_by_reading(feed).or_else(|| self.split_after_longest_line(feed))?;
        for part in &mut parts {
            if part.has_lines != self.has_lines {
                return None;
            }
            part.end = (self.end + part.end).checked_sub(end_of(&whole).number())?;
        }
        Some(parts)
    }

    /// A reader makes a piece of the whole records of each read. This searches for an offset such
    /// that the reads before and after it both give records.
    fn split_by_reading(&self, feed: &Options) -> Option<Vec<Self>> {
        let options = self.options(feed)?;
        let mut body = self.body.clone();
        // A reader waits for the end of the first line, and a JSON document may have only one.
        let indent = body.len() - body.trim_ascii_start().len();
        if !self.has_lines && matches!(body[indent..], [b'[' | b'{', next, ..] if next != b'\n') {
            body.insert(indent + 1, b'\n');
        }
        let mut offsets = 1..body.len();
        while !offsets.is_empty() {
            let offset = offsets.start.midpoint(offsets.end);
            let (head, mut tail) = body.split_at(offset);
            let mut reader = Reader::new(head.chain(tail), None, options.clone()).ok()?;
            reader.keep_pieces();
            let mut parts = Vec::new();
            while let Some(decoded) = reader.next() {
                parts.push(Self::take(&mut reader, &decoded.ok()?)?);
            }
            if parts.len() > 1 {
                return Some(parts);
            }
            // One side has every record. It is the tail if the reader needs that for the first one.
            Reader::new(head.chain(&mut tail), None, options.clone()).ok()?.next();
            if tail.len() < body.len() - offset {
                offsets.start = offset + 1;
            } else {
                offsets.end = offset;
            }
        }
        None
    }

    /// A reader reads far ahead after a very long record, so it cannot split the body there. Such a
    /// record is then the first one, and the rest is the body with that line made blank.
    fn split_after_longest_line(&self, feed: &Options) -> Option<Vec<Self>> {
        let lines: Vec<_> = self.lines().collect();
        let longest = (0..lines.len()).max_by_key(|&index| lines[index].len())?;
        let head = lines[..=longest].concat();
        let tail = [&lines[..longest], &[b"\n"], &lines[longest + 1..]].concat().concat();
        let records_in = |body| Some(self.decode(body, feed)?.records());
        if !self.has_lines
            || records_in(&head)? != 1
            || records_in(&tail)? + 1 != records_in(&self.body)?
        {
            return None;
        }
        let part = |body: Vec<u8>| {
            let decoded = self.decode(&body, feed)?;
            Some(Self::new(body, self.format.clone(), &decoded))
        };
        Some(vec![part(head)?, part(tail)?])
    }
}

/// Any bytes as a JSON string, which stays legible if they are ASCII.
mod char_for_each_byte {
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(super) fn serialize<S: Serializer>(bytes: &[u8], output: S) -> Result<S::Ok, S::Error> {
        output.serialize_str(&encoding_rs::mem::decode_latin1(bytes))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<u8>, D::Error> {
        String::deserialize(input)?
            .chars()
            .map(|it| u8::try_from(it).map_err(de::Error::custom))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::feeds::Feeds;

    fn feed_options() -> Options {
        let config = "name = \"f\"\n[[counts]]\nsketch = \"s\"\nitem = \"{i}\"";
        Feeds::new(vec![toml::from_str(config).unwrap()]).unwrap().0.remove("f").unwrap().options
    }

    fn read(text: &str, feed: &Options) -> Vec<Piece> {
        let mut reader = Reader::new(text.as_bytes(), None, feed.clone()).unwrap();
        reader.keep_pieces();
        let next = || reader.next().map(|it| Piece::take(&mut reader, &it.unwrap()).unwrap());
        std::iter::from_fn(next).collect()
    }

    /// The items that a feed would count.
    fn items(pieces: &[Piece], feed: &Options) -> String {
        let mut items = String::new();
        for piece in pieces {
            for it in piece.decode(&piece.body, feed).unwrap().by_sketch.unwrap().batches {
                items += str::from_utf8(it.batch.text()).unwrap();
            }
        }
        items
    }

    fn split_fully(piece: Piece, feed: &Options) -> Vec<Piece> {
        match piece.split(feed) {
            Some(parts) => parts.into_iter().flat_map(|part| split_fully(part, feed)).collect(),
            None => vec![piece],
        }
    }

    #[test]
    fn every_format_splits_into_single_records_and_at_every_position() {
        let comment = format!("#Remark: {}\n", "x".repeat(500));
        let long = "x".repeat(700_000);
        // Each text has the items a to d at these positions.
        let texts = [
            ("Title\nn;i\n\"1\n2\";a\n\n3;b\ni;n\nc;4\nd;5\n\n\n".into(), [3, 6, 8, 9]),
            (
                format!("#Fields: i n\na 1\nb 2\n{comment}#Fields: n i\n3 c\n4 d\n{comment}"),
                [2, 3, 6, 7],
            ),
            (
                "{\"i\":\"a\"}\n{\"i\":\"b\"}\n\n{\"i\n{\"i\":\"c\"}\r\n{\"i\":\"d\"}".into(),
                [1, 2, 5, 6],
            ),
            (r#"[{"i":"a"}, {"i":"b"}, {}, {"i":"c"}, {"i":"d"}]"#.into(), [0, 1, 3, 4]),
            (r#"{"items": [{"i":"a"},{"i":"b"},{"i":"c"},{"i":"d"}]}"#.into(), [0, 1, 2, 3]),
            (r#"{"i":"a"}{"i":"b"} {"i":"c"}{"i":"d"}"#.into(), [0, 1, 2, 3]),
            (format!("n,i\n1,a\n{long},b\n3,c\n4,d\n"), [2, 3, 4, 5]),
        ];
        let feed = feed_options();
        for (case, (text, positions)) in texts.iter().enumerate() {
            let pieces = read(text, &feed);
            let singles: Vec<_> =
                pieces.iter().flat_map(|it| split_fully(it.clone(), &feed)).collect();
            assert!(singles.iter().all(|it| it.events + it.skipped == 1), "case {case}");
            assert_eq!(items(&singles, &feed), "abcd", "case {case}");
            // No bookmark falls inside the row that has two lines.
            for start in (0..=positions[3] + 1).filter(|&start| (case, start) != (0, 4)) {
                let mut rest = Vec::new();
                let split_off = |it: &Piece| it.clone().split_off(start, &feed, &mut rest).unwrap();
                let earlier: u64 = pieces.iter().map(split_off).sum();
                let expected = positions.iter().filter(|&&position| position < start).count();
                assert_eq!(earlier, expected as u64, "case {case} from {start}");
                assert_eq!(items(&rest, &feed), "abcd"[expected..], "case {case} from {start}");
            }
        }
    }

    #[test]
    fn a_saved_body_keeps_every_byte() {
        let mut piece = read("i,n\na,1\n", &feed_options()).remove(0);
        piece.body = (0..=255).collect();
        let saved: Piece = serde_json::from_slice(&serde_json::to_vec(&piece).unwrap()).unwrap();
        assert_eq!(saved.body, piece.body);
    }
}
