//! The bytes of one log file.
//!
//! Each frame says which commands were on disk when it was written. That tells
//! a torn tail from damage: a bad frame is damage if a later one says that it was on disk.

use std::io::{self, BufReader, Read, Seek, SeekFrom};

use bytes::Bytes;

use super::header::{self, FileError};
use crate::sketch::StoredFormat;

const MAGIC: &[u8; 8] = b"topkdlog";
pub(super) const HEADER_BYTES: u64 = 48;
const FRAME_BYTES: usize = 40;

pub(super) fn file_name(generation: u64) -> String {
    format!("log-{generation:012}")
}

pub(super) fn generation_of(name: &str) -> Option<u64> {
    name.strip_prefix("log-")?.parse().ok().filter(|&generation| file_name(generation) == name)
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Header {
    pub(super) format: StoredFormat,
    pub(super) generation: u64,
    pub(super) first_sequence: u64,
    /// Every command up to this one was on disk.
    pub(super) durable: u64,
    /// Random, and the start of each frame, so that neither an item's text nor
    /// what an earlier use left in the file can pass for one.
    pub(super) marker: u64,
}

impl Header {
    pub(super) fn encode(&self) -> Vec<u8> {
        header::encode(
            MAGIC,
            self.format,
            &[self.generation, self.first_sequence, self.durable, self.marker],
        )
    }

    /// The bytes that go before `record`. An empty record is a mark: it only
    /// says which commands are on disk, and takes no sequence number.
    pub(super) fn frame(&self, sequence: u64, durable: u64, record: &[u8]) -> [u8; FRAME_BYTES] {
        let mut frame = [0; FRAME_BYTES];
        let words = [self.marker, sequence, durable, record.len() as u64];
        frame[..32].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
        frame[32..36].copy_from_slice(&crc32fast::hash(record).to_le_bytes());
        let checksum = crc32fast::hash(&frame[..36]);
        frame[36..].copy_from_slice(&checksum.to_le_bytes());
        frame
    }

    fn parse_frame(&self, bytes: &[u8]) -> Option<Frame> {
        let (body, checksum) = bytes.get(..FRAME_BYTES)?.split_last_chunk::<4>()?;
        let (&[marker, sequence, durable, length], record_checksum) = body.as_chunks::<8>() else {
            return None;
        };
        let is_ours =
            marker == self.marker.to_le_bytes() && crc32fast::hash(body).to_le_bytes() == *checksum;
        is_ours.then_some(Frame {
            sequence: u64::from_le_bytes(sequence),
            durable: u64::from_le_bytes(durable),
            length: u64::from_le_bytes(length),
            checksum: u32::from_le_bytes(record_checksum.try_into().ok()?),
        })
    }
}

struct Frame {
    sequence: u64,
    durable: u64,
    length: u64,
    checksum: u32,
}

/// What can be read of a log file that may be damaged anywhere.
#[derive(Default)]
pub(super) struct SalvagedLog {
    /// `None` if the header is damaged.
    pub(super) first_sequence: Option<u64>,
    /// The last command that was on disk, according to any part of the file.
    pub(super) durable: u64,
    /// Each command by its number, and whether it passes its checksum.
    pub(super) commands: Vec<(u64, Bytes, bool)>,
}

pub(super) fn salvage(file: &Bytes) -> Result<SalvagedLog, FileError> {
    let mut salvaged = SalvagedLog::default();
    let header = match Reader::new(io::Cursor::new(file)) {
        Ok(Reader { header, .. }) => {
            salvaged.first_sequence = Some(header.first_sequence);
            salvaged.durable = header.durable;
            header
        }
        Err(FileError::Damaged(_)) => {
            // The first frame starts with the marker too.
            let marker =
                file.get(HEADER_BYTES as usize..).and_then(|rest| rest.first_chunk().copied());
            Header { marker: marker.map_or(0, u64::from_le_bytes), ..Header::default() }
        }
        Err(other) => return Err(other),
    };
    let mut previous_end = 0;
    for at in memchr::memmem::find_iter(file, &header.marker.to_le_bytes()) {
        let Some(frame) = header.parse_frame(&file[at..]).filter(|_| at >= previous_end) else {
            continue;
        };
        salvaged.durable = salvaged.durable.max(frame.durable);
        let start = at + FRAME_BYTES;
        previous_end =
            start + usize::try_from(frame.length).unwrap_or(usize::MAX).min(file.len() - start);
        if frame.length > 0 {
            let record = file.slice(start..previous_end);
            let is_whole =
                record.len() as u64 == frame.length && crc32fast::hash(&record) == frame.checksum;
            salvaged.commands.push((frame.sequence, record, is_whole));
        }
    }
    Ok(salvaged)
}

pub(super) struct Reader<F> {
    file: BufReader<F>,
    pub(super) header: Header,
    /// Where the last whole frame ends.
    pub(super) end: u64,
    /// The last command that was on disk, according to what has been read so far.
    pub(super) durable: u64,
}

impl<F: Read + Seek> Reader<F> {
    pub(super) fn new(file: F) -> Result<Self, FileError> {
        let mut file = BufReader::new(file);
        let (format, [generation, first_sequence, durable, marker]) =
            header::decode(MAGIC, &mut file)?;
        let header = Header { format, generation, first_sequence, durable, marker };
        Ok(Self { file, header, end: HEADER_BYTES, durable })
    }

    /// The command numbered `sequence`, if it comes next and is whole.
    pub(super) fn next(&mut self, sequence: u64) -> io::Result<Option<Bytes>> {
        loop {
            let bytes = header::take_up_to(&mut self.file, FRAME_BYTES as u64)?;
            let frame = self.header.parse_frame(&bytes).filter(|frame| frame.sequence == sequence);
            let Some(frame) = frame else { return Ok(None) };
            let record = header::take_up_to(&mut self.file, frame.length)?;
            if record.len() as u64 != frame.length || crc32fast::hash(&record) != frame.checksum {
                return Ok(None);
            }
            self.end += FRAME_BYTES as u64 + frame.length;
            self.durable = self.durable.max(frame.durable);
            if !record.is_empty() {
                return Ok(Some(record.into()));
            }
        }
    }

    /// Searches what follows the last whole frame for later ones, which raise
    /// `durable`, and says how many bytes follow.
    pub(super) fn search_tail(&mut self) -> io::Result<u64> {
        self.file.seek(SeekFrom::Start(self.end))?;
        let marker = self.header.marker.to_le_bytes();
        let mut window = Vec::new();
        let mut tail_bytes = 0;
        loop {
            let read = (&mut self.file).take(1 << 20).read_to_end(&mut window)?;
            if read == 0 {
                return Ok(tail_bytes);
            }
            tail_bytes += read as u64;
            let starts = memchr::memmem::find_iter(&window, &marker);
            let frames = starts.filter_map(|start| self.header.parse_frame(&window[start..]));
            self.durable = frames.map(|frame| frame.durable).fold(self.durable, u64::max);
            window.drain(..window.len().saturating_sub(FRAME_BYTES));
        }
    }
}
