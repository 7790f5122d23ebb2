//! A whole sketch as bytes: the `Export` message of `proto/topkd/v1/sketch.proto`.
//!
//! The outer messages are walked here and decoded a part at a time. Decoded whole,
//! a few bytes of empty parts could stand for a great deal of memory.

use prost::Message;
use prost::encoding::{WireType, decode_key};

use super::counter::Counter;
use super::error::{Error, ErrorKind, ensure};
use super::part::Part;
use super::space_saving::SpaceSaving;
use super::summary::Summary;
use super::table::{Table, text_room_limit};
use super::window::{PANE_BYTES, Pane};
use super::wire::{LEAST_COUNTER_BYTES, varint};
use super::{Sketch, Spec, State};
use crate::proto::{self, Export, PartState, SketchState};

const VERSION: u64 = 1;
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

/// The state inside an export of this version whose checksum is right.
fn unwrap_state(mut export: &[u8]) -> Result<&[u8], Error> {
    let (mut version, mut checksum, mut state) = (0, 0, &[][..]);
    while !export.is_empty() {
        match field(&mut export)? {
            (1, Value::Number(newer)) if newer > VERSION => {
                let message = format!(
                    "the export has format version {newer}, newer than {VERSION}, \
                     the latest that this release reads; upgrade topkd"
                );
                return Err(Error::new(ErrorKind::InvalidExport, message));
            }
            (1, Value::Number(number)) => version = number,
            (2, Value::Number(number)) => checksum = number,
            (3, Value::Bytes(bytes)) => state = bytes,
            _ => return Err(Error::export("it has an unknown field")),
        }
    }
    ensure(version == VERSION, "it has no version")?;
    ensure(checksum == u64::from(crc32fast::hash(state)), "its checksum is wrong")?;
    Ok(state)
}

/// An export with its spec checked and its parts still encoded.
struct Opened<'a> {
    empty: Sketch,
    now_ms: Option<i64>,
    parts: Vec<&'a [u8]>,
}

fn open(export: &[u8]) -> Result<Opened<'_>, Error> {
    let mut state = unwrap_state(export)?;
    let (mut spec, mut now_ms, mut parts) = (None, None, Vec::new());
    while !state.is_empty() {
        match field(&mut state)? {
            (1, Value::Bytes(bytes)) if bytes.len() <= MAX_SPEC_BYTES => spec = Some(bytes),
            (2, Value::Number(zigzag)) => now_ms = Some(super::wire::unzigzag(zigzag)),
            (3, Value::Bytes(bytes)) if parts.len() < 3 * super::MAX_PANES as usize => {
                parts.push(bytes);
            }
            _ => return Err(Error::export("it has an unknown or oversized field")),
        }
    }
    let spec = spec.ok_or_else(|| Error::export("it has no spec"))?;
    let spec = proto::Spec::decode(spec).map_err(Error::export)?;
    let spec = Spec::from_proto(spec).map_err(Error::export)?;
    spec.check_stored().map_err(Error::export)?;
    let empty = Sketch::empty(spec);
    let fits = match &empty.state {
        State::Plain(_) => parts.len() == 1 && now_ms.is_none(),
        State::Windowed(window) => parts.len() <= window.most_panes(),
    };
    ensure(fits, "it has the wrong number of parts")?;
    Ok(Opened { empty, now_ms, parts })
}

/// The most heap that an encoded summary takes once loaded.
fn summary_bound(mut summary: &[u8], bytes_per_cell_byte: usize) -> Result<usize, Error> {
    let (mut text, mut counters, mut cells, mut declared) = (0, 0, 0, 0);
    while !summary.is_empty() {
        match field(&mut summary)? {
            (1, Value::Number(items)) => declared = declared.max(items),
            (2, Value::Bytes(bytes)) => text += bytes.len(),
            (3, Value::Bytes(bytes)) => counters += bytes.len(),
            (7, Value::Bytes(bytes)) => cells += bytes.len(),
            _ => {}
        }
    }
    let items = (counters / LEAST_COUNTER_BYTES).min(declared.try_into().unwrap_or(usize::MAX));
    Ok(size_of::<Summary>()
        + Table::<Counter>::entry_bytes(items, items.next_power_of_two() * 3 / 2)
        + SpaceSaving::heap_bytes(items)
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
        let (now_ms, parts) = match &self.state {
            State::Plain(part) => (None, vec![part.save(0)]),
            State::Windowed(window) => {
                let parts = window.panes().iter().map(|pane| pane.part.save(pane.index));
                (window.latest_ms(), parts.collect())
            }
        };
        let state = SketchState { spec: Some(self.spec.to_proto()), now_ms, parts }.encode_to_vec();
        Export { version: VERSION as u32, checksum: crc32fast::hash(&state), state }.encode_to_vec()
    }

    /// The sketch that was exported, which goes on exactly as it would have.
    /// The bytes need not be trusted.
    pub fn import(export: &[u8]) -> Result<Self, Error> {
        let Opened { empty: mut sketch, now_ms, parts } = open(export)?;
        let mut panes = Vec::with_capacity(parts.len());
        for part in parts {
            let state = PartState::decode(part).map_err(Error::export)?;
            let part = Part::load(&state, &sketch.shape.of_pane(state.pane))?;
            panes.push(Pane { index: state.pane, part: Box::new(part) });
        }
        match &mut sketch.state {
            State::Plain(part) => *part = panes.swap_remove(0).part,
            State::Windowed(window) => window.load(now_ms, panes)?,
        }
        sketch.check_totals().map_err(|_| Error::export("a total is above 2^63 - 1"))?;
        Ok(sketch)
    }

    /// The most heap that [`Self::import`] of these bytes takes at any moment.
    #[doc(hidden)]
    pub fn import_bound(export: &[u8]) -> Result<usize, Error> {
        let Opened { empty, parts, .. } = open(export)?;
        let bytes_per_cell_byte = if empty.shape.algorithm.is_linear() { 8 } else { 1 };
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
