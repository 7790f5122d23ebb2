//! A checksummed sequence of saved sketches: a snapshot, a backup or a cluster's checkpoint.

use std::io::{self, Read, Write};

use bytes::Bytes;

use super::header::{self, FileError, take};
use crate::sketch::StoredFormat;

const MAGIC: &[u8; 8] = b"topkdarc";
/// A record's length and checksum.
const RECORD_HEAD_BYTES: usize = 12;
const HEADER_BYTES: usize = 32;
/// In place of a length, this closes the archive.
const END: u64 = u64::MAX;

/// The first byte of every record, in a log too: the protobuf key of its name.
pub(super) const NAME_KEY: u8 = 0x0a;

/// Where the log takes over from an archive. A backup has zeros.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Cursor {
    pub(crate) generation: u64,
    pub(crate) next_sequence: u64,
}

/// An archive's size, and the memory of what it saved.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ArchiveSize {
    pub(crate) file_bytes: u64,
    pub(crate) memory_bytes: u64,
}

impl ArchiveSize {
    /// Estimates the size of the next archive. A saved sketch is no larger than it is in memory.
    pub(crate) fn next_file_bytes(self, memory_bytes: u64) -> u64 {
        let estimate = match memory_bytes.checked_sub(self.memory_bytes) {
            Some(growth) => self.file_bytes + growth,
            None => {
                (u128::from(self.file_bytes) * u128::from(memory_bytes)
                    / u128::from(self.memory_bytes)) as u64
            }
        };
        estimate.min(memory_bytes)
    }
}

/// Its length is the same in every format, so a file's header can be written over.
pub(crate) fn encode_header(format: StoredFormat, cursor: Cursor) -> Vec<u8> {
    header::encode(MAGIC, format, &[cursor.generation, cursor.next_sequence])
}

pub(crate) struct Writer<W> {
    to: W,
    records: u64,
}

impl<W: Write> Writer<W> {
    pub(crate) fn new(mut to: W, format: StoredFormat, cursor: Cursor) -> io::Result<Self> {
        to.write_all(&encode_header(format, cursor))?;
        Ok(Self { to, records: 0 })
    }

    pub(crate) fn push(&mut self, record: &[u8]) -> io::Result<()> {
        let length = (record.len() as u64).to_le_bytes();
        self.to.write_all(&[&length[..], &crc32fast::hash(record).to_le_bytes()].concat())?;
        self.records += 1;
        self.to.write_all(record)
    }

    pub(crate) fn finish(mut self) -> io::Result<W> {
        self.to.write_all([END, self.records].map(u64::to_le_bytes).as_flattened())?;
        self.to.flush()?;
        Ok(self.to)
    }
}

/// Hands each record to `each`. Only an `Ok` means that the archive was whole.
pub(crate) fn read<E: From<FileError>>(
    from: impl Read,
    mut each: impl FnMut(Bytes) -> Result<(), E>,
) -> Result<(StoredFormat, Cursor), E> {
    let mut from = io::BufReader::new(from);
    let (format, [generation, next_sequence]) = header::decode(MAGIC, &mut from)?;
    let mut records = 0;
    while let Some(record) = next_record(&mut from, records)? {
        each(record)?;
        records += 1;
    }
    Ok((format, Cursor { generation, next_sequence }))
}

fn next_record(from: &mut impl Read, records_before: u64) -> Result<Option<Bytes>, FileError> {
    let length = u64::from_le_bytes(take(from)?);
    if length == END {
        let is_whole =
            u64::from_le_bytes(take(from)?) == records_before && from.read(&mut [0])? == 0;
        return if is_whole {
            Ok(None)
        } else {
            Err(FileError::Damaged("its end is malformed".into()))
        };
    }
    let checksum = u32::from_le_bytes(take(from)?);
    let record = header::take_up_to(from, length)?;
    if record.len() as u64 != length || crc32fast::hash(&record) != checksum {
        let number = records_before + 1;
        return Err(FileError::Damaged(format!("record {number} is cut or fails its checksum")));
    }
    Ok(Some(record.into()))
}

/// A section of a damaged archive.
pub(super) enum Section {
    Record(Bytes),
    /// The bytes between two whole records, without the length and checksum that would lead them.
    Damaged(Bytes),
    /// The archive is not closed as it should be, so records may be missing.
    BadEnd,
}

/// Every whole record of an archive that may be damaged anywhere, its header included.
pub(super) fn salvage(archive: &Bytes) -> Vec<Section> {
    let length_at = |at: usize| Some(u64::from_le_bytes(*archive.get(at..)?.first_chunk()?));
    // A search tests many false starts. This keeps its time in proportion to the file.
    let mut checksum_budget = 16 * archive.len();
    let mut record_at = |at: usize| {
        let start = at.checked_add(RECORD_HEAD_BYTES)?;
        let record = archive.get(start..)?.get(..usize::try_from(length_at(at)?).ok()?)?;
        record.first().filter(|&&key| key == NAME_KEY)?;
        checksum_budget = checksum_budget.checked_sub(record.len())?;
        (archive[at + 8..start] == crc32fast::hash(record).to_le_bytes())
            .then(|| archive.slice_ref(record))
    };
    let closing = archive.len().checked_sub(16).filter(|&at| length_at(at) == Some(END));
    let end = closing.unwrap_or(archive.len());
    let mut sections = Vec::new();
    let mut at = HEADER_BYTES;
    while at < end {
        if let Some(record) = record_at(at) {
            at += RECORD_HEAD_BYTES + record.len();
            sections.push(Section::Record(record));
            continue;
        }
        // The declared length is tried first, because an item's text could imitate a record.
        let declared = length_at(at)
            .and_then(|it| usize::try_from(it).ok()?.checked_add(at + RECORD_HEAD_BYTES));
        let mut starts = declared.into_iter().chain(at + 1..end);
        let next = starts.find(|&next| next == end || record_at(next).is_some()).unwrap_or(end);
        sections.push(Section::Damaged(archive.slice((at + RECORD_HEAD_BYTES).min(next)..next)));
        at = next;
    }
    if closing.and_then(|at| length_at(at + 8)) != Some(sections.len() as u64) {
        sections.push(Section::BadEnd);
    }
    sections
}

pub(super) fn decode_header(mut archive: &[u8]) -> Result<Cursor, FileError> {
    let (_, [generation, next_sequence]) = header::decode(MAGIC, &mut archive)?;
    Ok(Cursor { generation, next_sequence })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn records(bytes: &[u8]) -> Result<Vec<Bytes>, FileError> {
        let mut records = Vec::new();
        read(bytes, |record| {
            records.push(record);
            Ok::<_, FileError>(())
        })?;
        Ok(records)
    }

    #[test]
    fn every_flipped_bit_and_every_cut_is_noticed() {
        let mut writer = Writer::new(Vec::new(), StoredFormat::NEWEST, Cursor::default()).unwrap();
        writer.push(b"first").unwrap();
        writer.push(b"second").unwrap();
        let whole = writer.finish().unwrap();
        assert_eq!(records(&whole).unwrap(), ["first", "second"]);
        for bit in 0..whole.len() * 8 {
            let mut flipped = whole.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(records(&flipped).is_err(), "bit {bit}");
            assert!(records(&whole[..bit / 8]).is_err(), "cut at {}", bit / 8);
        }
    }
}
