//! Batches from a file or a pipe of any length, in bounded memory.

use std::io::{self, BufReader, Read};
use std::path::Path;

use encoding_rs::UTF_8;

use super::charset::Transcoder;
use super::columns::Decoded;
use super::decoder::Decoder;
use super::error::{Error, ErrorKind};
use super::formats::Format;
use super::options::Options;
use super::{compression, sniff};

/// The most input that makes one batch, unless a single record is longer.
const CHUNK_BYTES: usize = 256 << 10;
const MAX_RECORD_BYTES: usize = 16 << 20;

/// Yields each batch as soon as its input has arrived, so a slow pipe is not kept
/// waiting. Every entry before a fault is yielded; then comes the fault, then nothing.
pub(crate) struct Reader<'a> {
    source: Box<dyn Read + Send + 'a>,
    options: Options,
    format: Format,
    transcoder: Transcoder,
    decoder: Decoder,
    /// `raw[..raw_bytes]` is read and not yet converted.
    raw: Vec<u8>,
    raw_bytes: usize,
    /// Converted and not yet decoded.
    text: String,
    source_ended: bool,
    is_done: bool,
    fault: Option<Error>,
}

impl<'a> Reader<'a> {
    /// Reads enough of `source` to know its compression, character set and format.
    /// `path` serves only for its extension.
    pub(crate) fn new(
        mut source: impl Read + Send + 'a,
        path: Option<&Path>,
        options: Options,
    ) -> Result<Self, Error> {
        let mut magic = [0; 4];
        let (magic_bytes, _) = read_head(&mut source, &mut magic)?;
        let head = io::Cursor::new(magic).take(magic_bytes as u64);
        let whole = BufReader::with_capacity(CHUNK_BYTES, head.chain(source));
        let mut source = compression::by_magic(&magic[..magic_bytes], whole).map_err(unreadable)?;

        let mut raw = vec![0; CHUNK_BYTES];
        let (raw_bytes, source_ended) = read_head(&mut source, &mut raw)?;
        let head = &raw[..raw_bytes];
        let format = options.format.unwrap_or_else(|| {
            let (text, ..) = options.charset.unwrap_or(UTF_8).decode(head);
            // Without its NULs, unmarked UTF-16 is legible enough.
            sniff::format(path, &text.replace('\0', ""), &options.records)
        });
        options.check(format)?;
        Ok(Self {
            transcoder: Transcoder::new(head, options.charset, format)?,
            decoder: Decoder::new(format),
            source,
            options,
            format,
            raw,
            raw_bytes,
            text: String::new(),
            source_ended,
            is_done: false,
            fault: None,
        })
    }

    pub(crate) fn format(&self) -> Format {
        self.format
    }

    /// Reads once more, unless the head is still waiting, and converts what came.
    fn fill(&mut self) -> Result<(), Error> {
        // A character that was cut short waits here, and has at most three bytes.
        let has_head = self.raw_bytes > 3 || self.raw[..self.raw_bytes].contains(&b'\n');
        if !has_head && !self.source_ended {
            let read = read_some(&mut self.source, &mut self.raw[self.raw_bytes..])?;
            self.raw_bytes += read;
            self.source_ended = read == 0;
        }
        let converted = self.transcoder.convert(&self.raw[..self.raw_bytes], self.source_ended);
        self.text.push_str(&converted.text);
        let (used, fault) = (converted.used, converted.fault);
        self.raw.copy_within(used..self.raw_bytes, 0);
        self.raw_bytes -= used;
        fault.map_or(Ok(()), Err)
    }

    fn step(&mut self) -> Result<Decoded, Error> {
        // A long record is tried again only once it has doubled, which keeps the work linear.
        let left_over = self.text.len();
        let wanted = if left_over > CHUNK_BYTES { 2 * left_over } else { 0 };
        let mut filled = self.fill();
        while filled.is_ok() && !self.source_ended && self.text.len() < wanted {
            filled = self.fill();
        }
        let last = self.source_ended && filled.is_ok();
        let fed = self.decoder.feed(&self.text, last, &self.options.records);
        self.text.drain(..fed.used);
        let overlong = (self.text.len() > MAX_RECORD_BYTES).then(|| {
            let detail = "a line or record runs past 16 MiB; check the format and the quoting";
            Error::new(ErrorKind::TooLarge, detail).at(self.decoder.position_after(""))
        });
        let unread = filled.err().map(|fault| fault.at(self.decoder.position_after(&self.text)));
        self.fault = fed.fault.or(unread).or(overlong);
        self.is_done = last || self.fault.is_some();
        fed.columns.finish()
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Decoded, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.is_done {
            match self.step() {
                Ok(decoded) if decoded.batch.is_empty() && decoded.skipped == 0 => {}
                Ok(decoded) => return Some(Ok(decoded)),
                Err(fault) => (self.is_done, self.fault) = (true, Some(fault)),
            }
        }
        self.fault.take().map(Err)
    }
}

/// Reads until `buffer` is full or holds a line with something on it.
/// Returns the bytes read, and whether the source ended.
fn read_head(source: &mut impl Read, buffer: &mut [u8]) -> Result<(usize, bool), Error> {
    let (mut filled, mut has_text) = (0, false);
    while filled < buffer.len() {
        let read = read_some(source, &mut buffer[filled..])?;
        let has_line = buffer[filled..filled + read].iter().any(|byte| {
            has_text |= !byte.is_ascii_whitespace();
            has_text && *byte == b'\n'
        });
        filled += read;
        if read == 0 || has_line {
            return Ok((filled, read == 0));
        }
    }
    Ok((filled, false))
}

fn read_some(source: &mut impl Read, buffer: &mut [u8]) -> Result<usize, Error> {
    loop {
        match source.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map_err(unreadable),
        }
    }
}

fn unreadable(error: io::Error) -> Error {
    let hint = match error.kind() {
        io::ErrorKind::UnexpectedEof => "; the compressed file is cut short",
        _ => "",
    };
    Error::invalid(format!("cannot read the input: {error}{hint}"))
}
