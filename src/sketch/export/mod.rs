//! A whole sketch as bytes: the `Export` message of `proto/topkd/v1/sketch.proto`.
//!
//! The outer messages are walked here and decoded a part at a time. Decoded whole,
//! a few bytes of empty parts could stand for a great deal of memory.

#[cfg(test)]
mod tests;

use prost::Message;
use prost::encoding::{WireType, decode_key};

use super::algorithm::{Summary, heap_bound};
use super::error::{Error, ErrorKind, ensure};
use super::format::StoredFormat;
use super::spec::{MAX_PANES, PANE_BYTES, Spec};
use super::state::{Pane, Part, Parts, Sketch};
use super::table::stored::{LEAST_COUNTER_BYTES, unzigzag, varint};
use super::table::{most_room, text_room_limit};
use crate::proto::{self, Export, PartState, SketchState};

const MAX_SPEC_BYTES: usize = 1024;

enum Value<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

/// Takes the next field of a message.
fn field<'a>(message: &mut &'a [u8]) -> Result<(u32, Value<'a>), Error> {
    let cut = || Error::export("it is cut short or is not protobuf");
    let (tag, wire_type) = decode_key(message).map_err(|_| cut())?;
    let length = match wire_type {
        WireType::Varint => return Ok((tag, Value::Number(varint(message)?))),
        WireType::ThirtyTwoBit => {
            let (number, rest) = message.split_first_chunk().ok_or_else(cut)?;
            *message = rest;
            return Ok((tag, Value::Number(u32::from_le_bytes(*number).into())));
        }
        WireType::SixtyFourBit => 8,
        WireType::LengthDelimited => usize::try_from(varint(message)?).map_err(|_| cut())?,
        _ => return Err(cut()),
    };
    Ok((tag, Value::Bytes(message.split_off(..length).ok_or_else(cut)?)))
}

/// From format 2 on it covers the format's number too, as a flipped bit could make that another
/// number that we read.
pub(crate) fn checksum(format: StoredFormat, state: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    if format > StoredFormat::V1 {
        hasher.update(&u32::from(format).to_le_bytes());
    }
    hasher.update(state);
    hasher.finalize()
}

/// The format of an export whose checksum is right, and the state inside it.
fn unwrap_state(mut export: &[u8]) -> Result<(StoredFormat, &[u8]), Error> {
    let (mut format, mut stated_checksum, mut state) = (None, 0, &[][..]);
    while !export.is_empty() {
        match field(&mut export)? {
            (1, Value::Number(number @ 1..)) => {
                let known = StoredFormat::try_from(u32::try_from(number).unwrap_or(u32::MAX));
                format = Some(known.map_err(|newer| {
                    let message = format!("the export cannot be read: {newer}; upgrade topkd");
                    Error::new(ErrorKind::InvalidExport, message)
                })?);
            }
            (2, Value::Number(number)) => stated_checksum = number,
            (3, Value::Bytes(bytes)) => state = bytes,
            _ => return Err(Error::export("it has an unknown field")),
        }
    }
    let format = format.ok_or_else(|| Error::export("it has no version"))?;
    if stated_checksum != u64::from(checksum(format, state)) {
        return Err(Error::export(format!("its checksum is wrong for format version {format}")));
    }
    Ok((format, state))
}

/// An export with its spec checked and its parts still encoded.
struct Opened<'a> {
    empty: Sketch,
    now_ms: Option<i64>,
    parts: Vec<&'a [u8]>,
}

fn open(export: &[u8]) -> Result<Opened<'_>, Error> {
    let (format, mut state) = unwrap_state(export)?;
    let (mut spec, mut now_ms, mut parts) = (None, None, Vec::new());
    while !state.is_empty() {
        match field(&mut state)? {
            (1, Value::Bytes(bytes)) if bytes.len() <= MAX_SPEC_BYTES => spec = Some(bytes),
            (2, Value::Number(zigzag)) => now_ms = Some(unzigzag(zigzag)),
            (3, Value::Bytes(bytes)) if parts.len() < 3 * MAX_PANES as usize => {
                parts.push(bytes);
            }
            _ => return Err(Error::export("it has an unknown or oversized field")),
        }
    }
    let spec = spec.ok_or_else(|| Error::export("it has no spec"))?;
    let spec = proto::Spec::decode(spec).map_err(Error::export)?;
    let spec = Spec::from_proto(spec).map_err(Error::export)?;
    let empty = Sketch::from_resolved(spec).map_err(Error::export)?;
    ensure(empty.spec.format() <= format, "its spec is newer than its format")?;
    let fits = match &empty.parts {
        Parts::Plain(_) => parts.len() == 1 && now_ms.is_none(),
        Parts::Windowed(window) => parts.len() <= window.most_panes(),
    };
    ensure(fits, "it has the wrong number of parts")?;
    Ok(Opened { empty, now_ms, parts })
}

/// The most heap that an encoded summary takes once loaded.
fn summary_bound(mut summary: &[u8], bytes_per_cell_byte: usize) -> Result<usize, Error> {
    let (mut text, mut counters, mut cells, mut declared, mut room) = (0, 0, 0, 0, 0);
    while !summary.is_empty() {
        match field(&mut summary)? {
            (1, Value::Number(items)) => declared = declared.max(items),
            (2, Value::Bytes(bytes)) => text += bytes.len(),
            (3, Value::Bytes(bytes)) => counters += bytes.len(),
            (7, Value::Bytes(bytes)) => cells += bytes.len(),
            (12, Value::Number(entries)) => room = room.max(entries),
            _ => {}
        }
    }
    let items = (counters / LEAST_COUNTER_BYTES).min(declared.try_into().unwrap_or(usize::MAX));
    Ok(size_of::<Summary>()
        + heap_bound(items)
        + heap_bound(most_room(items).min(room.try_into().unwrap_or(usize::MAX)))
        + text_room_limit(text, items)
        + cells * bytes_per_cell_byte)
}

impl Sketch {
    /// The sketch as versioned, checksummed protobuf.
    ///
    /// ```
    /// use topkd::sketch::{Sketch, Spec};
    ///
    /// let mut here = Sketch::new(&Spec::default())?;
    /// here.insert("a", 2)?;
    /// let mut there = Sketch::import(&here.export())?;
    /// there.merge(&here)?;
    /// assert_eq!(there.estimate("a").count, 4);
    /// # Ok::<(), topkd::sketch::Error>(())
    /// ```
    pub fn export(&self) -> Vec<u8> {
        self.export_as(self.format())
    }

    /// The oldest format that can hold it. An export has that one, so that older releases can
    /// still read whatever uses nothing new.
    pub(crate) fn format(&self) -> StoredFormat {
        self.spec.format()
    }

    /// `format` is no older than [`Self::format`].
    pub(crate) fn export_as(&self, format: StoredFormat) -> Vec<u8> {
        let (now_ms, parts) = match &self.parts {
            Parts::Plain(part) => (None, vec![part.save(0)]),
            Parts::Windowed(window) => {
                let parts = window.panes().iter().map(|pane| pane.part.save(pane.index));
                (window.latest_ms(), parts.collect())
            }
        };
        let state = SketchState { spec: Some(self.spec.to_proto()), now_ms, parts }.encode_to_vec();
        Export { version: format.into(), checksum: checksum(format, &state), state }.encode_to_vec()
    }

    /// The format of an export whose checksum is right.
    pub(crate) fn format_of(export: &[u8]) -> Result<StoredFormat, Error> {
        Ok(unwrap_state(export)?.0)
    }

    /// The sketch that was exported, which goes on exactly as it would have.
    /// The bytes need not be trusted.
    pub fn import(export: &[u8]) -> Result<Self, Error> {
        let Opened { empty: mut sketch, now_ms, parts } = open(export)?;
        let mut panes = Vec::with_capacity(parts.len());
        for part in parts {
            let state = PartState::decode(part).map_err(Error::export)?;
            let part =
                Part::load(&state, sketch.spec.algorithm, &sketch.shape.of_pane(state.pane))?;
            panes.push(Pane { index: state.pane, part: Box::new(part) });
        }
        match &mut sketch.parts {
            Parts::Plain(part) => *part = panes.swap_remove(0).part,
            Parts::Windowed(window) => window.load(now_ms, panes)?,
        }
        sketch.check_totals().map_err(|_| Error::export("a total is above 2^63 - 1"))?;
        Ok(sketch)
    }

    /// The most heap that [`Self::import`] of these bytes takes at any moment.
    #[doc(hidden)]
    pub fn import_bound(export: &[u8]) -> Result<usize, Error> {
        let Opened { empty, parts, .. } = open(export)?;
        let bytes_per_cell_byte = empty.shape.properties.heap_per_stored_cell_byte;
        // Decoding copies a part's fields, and each of them twice for a moment.
        let decoding = 2 * parts.iter().map(|part| part.len()).max().unwrap_or(0);
        let mut bound = 2 * MAX_SPEC_BYTES + decoding;
        for mut part in parts {
            bound += size_of::<Part>() + 4 * PANE_BYTES;
            let mut last_tag = 0;
            while !part.is_empty() {
                let (tag, value) = field(&mut part)?;
                if let (5 | 6, Value::Bytes(summary)) = (tag, value) {
                    // Protobuf would merge a repeated summary into one that neither half bounds.
                    ensure(tag > last_tag, "a summary is repeated or out of order")?;
                    last_tag = tag;
                    bound += summary_bound(summary, bytes_per_cell_byte)?;
                }
            }
        }
        Ok(bound)
    }
}
