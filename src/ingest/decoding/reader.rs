//! Batches from a file or a pipe of any length, in bounded memory.

use std::io::{self, BufReader, Read};
use std::path::Path;

use super::decoder::Decoder;
use super::misreads::MisreadDetector;
use super::sample::Sample;
use super::splitter::BodySplitter;
use super::survey::Survey;
use super::workers::Workers;
use crate::ingest::diagnostics::{Error, ErrorKind, Warning};
use crate::ingest::formats::{Format, Framing, InputFormat};
use crate::ingest::mapping::Decoded;
use crate::ingest::parameters::Options;
use crate::ingest::source::{Converted, Transcoder, compression, evidence, sniff};

/// The most input that makes one batch, unless a single record is longer.
const CHUNK_BYTES: usize = 256 << 10;
const FIRST_BYTES: usize = 4096;
/// A pipe is given this many lines to show its format, since a title may come before a header.
const PATIENT_LINES: usize = 32;
const MAX_RECORD_BYTES: usize = 16 << 20;

/// Yields each batch as soon as its input has arrived, so a slow pipe is not kept waiting. It
/// yields every entry before an error, then the error, and then ends.
pub(crate) struct Reader<'a> {
    source: Box<dyn Read + Send + 'a>,
    options: Options,
    input: InputFormat,
    /// What the file holds, if the options asked for a survey and the file needs one.
    pub(crate) survey: Option<Survey>,
    detector: MisreadDetector<'static>,
    transcoder: Transcoder,
    decoder: Decoder,
    workers: Workers,
    /// The result of a [`Self::fill`] whose text the workers could not take.
    filled: Option<Result<(), Error>>,
    /// `raw[..raw_bytes]` has been read and not yet converted.
    raw: Vec<u8>,
    raw_bytes: usize,
    first_bytes: Vec<u8>,
    splitter: Option<BodySplitter>,
    /// After [`Self::keep_pieces`], this is the latest batch's input as a complete request body.
    pub(crate) piece: Vec<u8>,
    /// The text that has been converted and not yet decoded.
    text: String,
    /// Whether `text` starts with a record that is too long.
    is_overlong: bool,
    /// Whether the rest of a line that was too long is still to come.
    is_discarding: bool,
    /// Whether the source may be cut off in the middle of a line that is being written.
    pub(crate) may_grow: bool,
    source_ended: bool,
    is_done: bool,
    error: Option<Error>,
}

impl<'a> Reader<'a> {
    /// Reads enough of `source` to know its compression, character set and format. Only the
    /// extension of `path` is used.
    pub(crate) fn new(
        source: impl Read + Send + 'a,
        path: Option<&Path>,
        mut options: Options,
    ) -> Result<Self, Error> {
        let mut source = decompressed(source).map_err(unreadable)?;
        let mut raw = vec![0; CHUNK_BYTES];
        let mut raw_bytes = 0;
        let (input, text, source_ended) = loop {
            let (read, source_ended) = read_head(&mut source, &mut raw[raw_bytes..])?;
            raw_bytes += read;
            let text = sniff::head_text(&raw[..raw_bytes], &options).into_owned();
            let is_short = raw_bytes < raw.len() && evidence::lines(&text).count() < PATIENT_LINES;
            match sniff::file(path, &text, &options) {
                Err(error)
                    if error.kind == ErrorKind::UnknownFormat && is_short && !source_ended => {}
                input => break (input?, text, source_ended),
            }
        };
        let head = &raw[..raw_bytes];
        let (input, survey) = with_survey(input, &text, &mut options)?;
        Ok(Self {
            transcoder: Transcoder::new(head, &options, input.format)?,
            decoder: Decoder::new(input, &options.records)?,
            workers: Workers::default(),
            filled: None,
            survey,
            detector: MisreadDetector::new(Sample::new(input, text.into())),
            splitter: None,
            piece: Vec::new(),
            first_bytes: head[..head.len().min(FIRST_BYTES)].into(),
            is_overlong: false,
            is_discarding: false,
            may_grow: false,
            source,
            options,
            input,
            raw,
            raw_bytes,
            text: String::new(),
            source_ended,
            is_done: false,
            error: None,
        })
    }

    pub(crate) fn input_format(&self) -> InputFormat {
        self.input
    }

    /// The names of the fields in the first records.
    pub(crate) fn field_names(&self) -> &[String] {
        let has_records = self.input.format.has_records(&self.options.records);
        if has_records { self.detector.sample.names(&self.options.records) } else { &[] }
    }

    /// The signs that the input is misread, as far as it has been read.
    pub(crate) fn findings(&self) -> Vec<Warning> {
        self.detector.findings(&self.options.records)
    }

    /// The start of the input, decompressed, as far as it has been read.
    pub(crate) fn first_bytes(&self) -> &[u8] {
        &self.first_bytes
    }

    pub(crate) fn keep_pieces(&mut self) {
        self.splitter = Some(BodySplitter::default());
    }

    /// Reads ahead, so that several threads can decode. Do not use it for a pipe, whose records it
    /// would delay, or with [`Self::keep_pieces`].
    pub(crate) fn use_threads(&mut self, threads: usize) -> io::Result<()> {
        self.workers = Workers::start(threads, &self.options.records)?;
        Ok(())
    }

    /// Gives the workers chunks, until they have enough or one must be decoded in turn.
    fn read_ahead(&mut self) {
        while self.workers.has_room() && self.filled.is_none() {
            let filled = self.fill();
            let end = memchr::memrchr(b'\n', self.text.as_bytes()).map(|end| end + 1);
            let fork = |end| Some((self.decoder.fork(&self.text[..end])?, end));
            let is_usual = filled.is_ok() && !self.source_ended;
            let Some((decoder, end)) = end.filter(|_| is_usual).and_then(fork) else {
                self.filled = Some(filled);
                return;
            };
            let mut rest = std::mem::take(&mut self.workers.spare_text);
            self.text[end..].clone_into(&mut rest);
            self.text.truncate(end);
            self.workers.send(decoder, std::mem::replace(&mut self.text, rest));
        }
    }

    /// Converts more input, after reading more unless the bytes read for sniffing are still
    /// waiting.
    fn fill(&mut self) -> Result<(), Error> {
        // A character that was cut short waits here, and has at most three bytes.
        let has_head = self.raw_bytes > 3 || self.raw[..self.raw_bytes].contains(&b'\n');
        if !has_head && !self.source_ended {
            let read = read_some(&mut self.source, &mut self.raw[self.raw_bytes..])?;
            let wanted = FIRST_BYTES - self.first_bytes.len();
            self.first_bytes.extend(self.raw[self.raw_bytes..][..read].iter().take(wanted));
            self.raw_bytes += read;
            self.source_ended = read == 0;
        }
        let converted = self.transcoder.convert(&self.raw[..self.raw_bytes], self.source_ended);
        let mut text = &*converted.text;
        if self.is_discarding {
            let after = text.split_once('\n').map(|(_, after)| after);
            (text, self.is_discarding) = (after.unwrap_or_default(), after.is_none());
        }
        self.text.push_str(text);
        self.decoder.has_bad_bytes = self.transcoder.has_bad_bytes;
        let Converted { used, error, .. } = converted;
        self.raw.copy_within(used..self.raw_bytes, 0);
        self.raw_bytes -= used;
        error.map_or(Ok(()), Err)
    }

    fn reject_long_line(&mut self) -> Result<Decoded, Error> {
        let detail = "a line or record runs past 16 MiB; check the format and the quoting";
        let step = self
            .decoder
            .reject_line(Error::new(ErrorKind::TooLarge, detail), &self.options.records);
        let end = self.text.find('\n');
        self.text.drain(..end.map_or(self.text.len(), |end| end + 1));
        self.is_discarding = end.is_none();
        self.is_overlong = false;
        self.piece.clear();
        self.is_done = step.error.is_some();
        self.error = step.error;
        step.builder.finish()
    }

    fn step(&mut self) -> Result<Decoded, Error> {
        if self.is_overlong {
            return self.reject_long_line();
        }
        let left_over = self.text.len();
        self.read_ahead();
        if let Some(step) = self.workers.receive() {
            let step = step.map_err(unreadable)?;
            (self.is_done, self.error) = (step.error.is_some(), step.error);
            return step.builder.finish();
        }
        // A long record is tried again only once it has doubled, which keeps the work linear.
        let wanted = if left_over > CHUNK_BYTES { 2 * left_over } else { 0 };
        let mut filled = self.filled.take().unwrap_or_else(|| self.fill());
        while filled.is_ok() && !self.source_ended && self.text.len() < wanted {
            filled = self.fill();
        }
        let is_last = self.source_ended && filled.is_ok();
        let has_lines = !matches!(self.input.format.properties().framing, Framing::Json);
        let is_unfinished = is_last
            && self.may_grow
            && has_lines
            && !self.text.is_empty()
            && !self.text.ends_with('\n');
        self.detector.left_unfinished_line = is_unfinished;
        let step =
            self.decoder.decode(&self.text, is_last && !is_unfinished, &self.options.records);
        // A step that ends in an error uses no text, so it has no piece.
        self.piece = match &mut self.splitter {
            Some(splitter) if step.error.is_none() => {
                splitter.next_body(&self.text[..step.used], self.input.format, &self.decoder)
            }
            _ => Vec::new(),
        };
        self.text.drain(..step.used);
        self.is_overlong = self.text.len() > MAX_RECORD_BYTES;
        let unread = filled.err().map(|error| error.at(self.decoder.position_after(&self.text)));
        self.error = step.error.or(unread);
        self.detector.repeated_headers = self.decoder.table.repeated_headers;
        self.is_done = is_last || self.error.is_some();
        step.builder.finish()
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Decoded, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.is_done {
            match self.step() {
                Ok(decoded) if decoded.is_blank() => {}
                Ok(mut decoded) => {
                    self.detector.observe(&mut decoded, &self.options.records);
                    return Some(Ok(decoded));
                }
                Err(error) => {
                    self.is_done = true;
                    self.error = Some(error);
                }
            }
        }
        self.error.take().map(|error| Err(self.detector.explain(error, &self.options.records)))
    }
}

/// Surveys the file if the options ask for that, and sets them to count what the survey chose.
fn with_survey(
    input: InputFormat,
    head: &str,
    options: &mut Options,
) -> Result<(InputFormat, Option<Survey>), Error> {
    let is_wanted = options.surveys && options.format != Some(Format::Lines);
    let survey = is_wanted.then(|| Survey::of(input, head, &options.records)).flatten();
    let Some(survey) = survey else { return Ok((input, None)) };
    if let Some((option, value)) = &survey.item {
        options.set(option, value)?;
    }
    // A first look shows what it can, and counts the rest as skipped.
    options.records.skip_invalid |= survey.is_log_or_table;
    Ok((if survey.keeps_lines { input } else { survey.input }, Some(survey)))
}

fn decompressed<'a>(mut source: impl Read + Send + 'a) -> io::Result<Box<dyn Read + Send + 'a>> {
    const MAGIC_BYTES: usize = 4;
    // The first read is kept whole, since the format is guessed from it.
    let (mut head, mut filled) = (vec![0; CHUNK_BYTES], 0);
    while filled < MAGIC_BYTES && !head[..filled].contains(&b'\n') {
        match read_some(&mut source, &mut head[filled..]).map_err(io::Error::other)? {
            0 => break,
            read => filled += read,
        }
    }
    head.truncate(filled);
    let encoding = compression::encoding_of(&head);
    let stream = BufReader::with_capacity(CHUNK_BYTES, io::Cursor::new(head).chain(source));
    compression::decoder(encoding, stream)
}

/// The bytes that [`Reader::first_bytes`] would end up with for this source.
pub(crate) fn first_bytes(source: impl Read + Send) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    decompressed(source)?.take(FIRST_BYTES as u64).read_to_end(&mut bytes).map(|_| bytes)
}

/// Reads until `buffer` is full or holds a line that is neither blank nor a comment. Returns the
/// bytes read, and whether the source ended.
fn read_head(source: &mut impl Read, buffer: &mut [u8]) -> Result<(usize, bool), Error> {
    let mut filled = 0;
    let mut first = None;
    while filled < buffer.len() {
        let read = read_some(source, &mut buffer[filled..])?;
        let has_line = buffer[filled..filled + read].iter().any(|byte| {
            first = first.or(Some(*byte).filter(|it| !it.is_ascii_whitespace()));
            // Comments may come before the line that shows the format.
            *byte == b'\n' && first.take().is_some_and(|first| first != b'#')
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
