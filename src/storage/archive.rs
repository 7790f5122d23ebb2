//! A checksummed run of saved sketches: a snapshot, a backup or a cluster's checkpoint.

use std::io::{self, Read, Write};

use bytes::Bytes;

use super::header::{self, Flaw, take};
use crate::sketch::StoredFormat;

const MAGIC: &[u8; 8] = b"topkdarc";
/// In place of a length, closes the archive.
const END: u64 = u64::MAX;

/// Where the log takes over from an archive. A backup has zeros.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Cursor {
    pub(crate) generation: u64,
    pub(crate) next_sequence: u64,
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
pub(crate) fn read<E: From<Flaw>>(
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

fn next_record(from: &mut impl Read, records_before: u64) -> Result<Option<Bytes>, Flaw> {
    let length = u64::from_le_bytes(take(from)?);
    if length == END {
        let is_whole =
            u64::from_le_bytes(take(from)?) == records_before && from.read(&mut [0])? == 0;
        return if is_whole { Ok(None) } else { Err(Flaw::Damaged("its end is malformed".into())) };
    }
    let checksum = u32::from_le_bytes(take(from)?);
    let record = header::take_up_to(from, length)?;
    if record.len() as u64 != length || crc32fast::hash(&record) != checksum {
        let number = records_before + 1;
        return Err(Flaw::Damaged(format!("record {number} is cut or fails its checksum")));
    }
    Ok(Some(record.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn records(bytes: &[u8]) -> Result<Vec<Bytes>, Flaw> {
        let mut records = Vec::new();
        read(bytes, |record| {
            records.push(record);
            Ok::<_, Flaw>(())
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
