//! Reads protobuf fields one at a time, and opens the envelope around an export's state.

use prost::encoding::{WireType, decode_key};

use crate::sketch::error::{Error, ErrorKind};
use crate::sketch::format::StoredFormat;
use crate::sketch::table::stored::varint;

pub(super) enum FieldValue<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

/// Takes the next field of a message.
pub(super) fn field<'a>(message: &mut &'a [u8]) -> Result<(u32, FieldValue<'a>), Error> {
    let cut = || Error::export("it is cut short or is not protobuf");
    let (tag, wire_type) = decode_key(message).map_err(|_| cut())?;
    let length = match wire_type {
        WireType::Varint => return Ok((tag, FieldValue::Number(varint(message)?))),
        WireType::ThirtyTwoBit => {
            let (number, rest) = message.split_first_chunk().ok_or_else(cut)?;
            *message = rest;
            return Ok((tag, FieldValue::Number(u32::from_le_bytes(*number).into())));
        }
        WireType::SixtyFourBit => 8,
        WireType::LengthDelimited => usize::try_from(varint(message)?).map_err(|_| cut())?,
        _ => return Err(cut()),
    };
    Ok((tag, FieldValue::Bytes(message.split_off(..length).ok_or_else(cut)?)))
}

/// The checksum of an export. From format 2 on it also covers the format's number, because a
/// flipped bit could turn that into the number of another valid format.
pub(crate) fn checksum(format: StoredFormat, state: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    if format.checksums_format_number() {
        hasher.update(&u32::from(format).to_le_bytes());
    }
    hasher.update(state);
    hasher.finalize()
}

/// Verifies an export's checksum, and returns its format and the encoded state.
pub(super) fn unwrap_state(mut export: &[u8]) -> Result<(StoredFormat, &[u8]), Error> {
    let (mut format, mut stated_checksum, mut state) = (None, 0, &[][..]);
    while !export.is_empty() {
        match field(&mut export)? {
            (1, FieldValue::Number(number @ 1..)) => {
                let known = StoredFormat::try_from(u32::try_from(number).unwrap_or(u32::MAX));
                format = Some(known.map_err(|newer| {
                    let message = format!("the export cannot be read: {newer}; upgrade topkd");
                    Error::new(ErrorKind::InvalidExport, message)
                })?);
            }
            (2, FieldValue::Number(number)) => stated_checksum = number,
            (3, FieldValue::Bytes(bytes)) => state = bytes,
            _ => return Err(Error::export("it has an unknown field")),
        }
    }
    let format = format.ok_or_else(|| Error::export("it has no version"))?;
    if stated_checksum != u64::from(checksum(format, state)) {
        return Err(Error::export(format!("its checksum is wrong for format version {format}")));
    }
    Ok((format, state))
}
