//! Encodes and decodes a `Group`: the commands that are saved together.

use std::cell::RefCell;
use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use prost::encoding::{WireType, bytes as bytes_field, encode_key, encode_varint};
use zstd::zstd_safe::{self, CCtx, CParameter};

use crate::error::{Code, Error, Result};
use crate::limits::{Budget, Pool};
use crate::proto::Export;
use crate::proto::storage::{Group, Record, record};
use crate::sketch::StoredFormat;

/// At this level, compression takes less CPU time than three replicas would spend on the bytes saved.
const COMPRESSION_LEVEL: i32 = 1;
/// A smaller group is not worth compressing.
const MIN_COMPRESSED_BYTES: usize = 1024;
/// No group is longer than this, so a zstd frame that claims more is damaged.
const MAX_DECOMPRESSED_BYTES: u64 = 1 << 36;
/// The numbers of `Group`'s fields. It is encoded by hand, so that the records are not copied first.
const RECORDS_FIELD: u32 = 1;
const COMPRESSED_FIELD: u32 = 3;

thread_local! {
    /// Creating a context costs more than compressing a batch.
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
}

pub(super) fn encode(records: &[&Vec<u8>], format: StoredFormat) -> Result<Vec<u8>> {
    let len: usize =
        records.iter().map(|record| bytes_field::encoded_len(RECORDS_FIELD, *record)).sum();
    if !format.can_compress_groups() || len < MIN_COMPRESSED_BYTES {
        let mut group = Vec::with_capacity(len);
        records.iter().for_each(|record| bytes_field::encode(RECORDS_FIELD, *record, &mut group));
        return Ok(group);
    }
    let mut group =
        COMPRESSOR.with_borrow_mut(|it| compress(records, len, it)).map_err(Error::from_io)?;
    group.splice(..0, field_header(COMPRESSED_FIELD, group.len()));
    Ok(group)
}

fn compress(records: &[&Vec<u8>], len: usize, context: &mut CCtx<'static>) -> io::Result<Vec<u8>> {
    let mut encoder = zstd::Encoder::with_context(Vec::with_capacity(len / 2), context);
    encoder.set_pledged_src_size(Some(len as u64))?;
    encoder.set_parameter(CParameter::CompressionLevel(COMPRESSION_LEVEL))?;
    encoder.set_parameter(CParameter::ChecksumFlag(true))?;
    encoder.set_parameter(CParameter::WindowLog(17))?;
    for record in records {
        encoder.write_all(&field_header(RECORDS_FIELD, record.len()))?;
        encoder.write_all(record)?;
    }
    encoder.finish()
}

fn field_header(field: u32, len: usize) -> Vec<u8> {
    let mut header = Vec::new();
    encode_key(field, WireType::LengthDelimited, &mut header);
    encode_varint(len as u64, &mut header);
    header
}

/// Returns `None` if the group is malformed.
pub(super) fn decode(bytes: Bytes, budget: &Arc<Budget>) -> Result<Option<Group>> {
    let Ok(group) = Group::decode(bytes) else { return Ok(None) };
    if group.compressed.is_empty() {
        return Ok(Some(group));
    }
    let Ok(Some(len @ ..MAX_DECOMPRESSED_BYTES)) =
        zstd_safe::get_frame_content_size(&group.compressed)
    else {
        return Ok(None);
    };
    let memory =
        budget.reserve(Pool::Requests, len as usize).map_err(|error| match error.code {
            Code::Overloaded => Code::Unavailable.because(error.detail),
            _ => error,
        })?;
    let plain = zstd::bulk::decompress(&group.compressed, len as usize);
    Ok(plain.ok().and_then(|plain| Group::decode(memory.attach(plain)).ok()))
}

/// A group that says which format follows. The first release does not know markers, so the group
/// also holds an empty export of that format, at which that release halts.
pub(super) fn format_marker(format: StoredFormat) -> Vec<u8> {
    let export = Export { version: format.into(), ..Export::default() }.encode_to_vec();
    let record = Record { change: Some(record::Change::Put(export.into())), ..Record::default() };
    Group {
        records: vec![record.encode_to_vec().into()],
        format: format.into(),
        compressed: Bytes::new(),
    }
    .encode_to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_compressed_group_gives_its_records_back() {
        let records = [b"some item ".repeat(500), b"another".to_vec()];
        for _ in 0..2 {
            let bytes = encode(&[&records[0], &records[1]], StoredFormat::V2).unwrap();
            assert!(bytes.len() < 100);
            let group = decode(bytes.into(), &Budget::new(1 << 30, 1, 1)).unwrap().unwrap();
            assert_eq!(group.records, records);
        }
    }
}
