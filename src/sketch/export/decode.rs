//! Bytes to a sketch. They are walked here and not decoded whole, since a few bytes of empty
//! parts could stand for a great deal of memory.

use std::sync::Arc;

use prost::Message;

use super::fields::{Value, field, unwrap_state};
use crate::proto::{self, PartState};
use crate::sketch::algorithm::Shape;
use crate::sketch::error::{Error, ensure};
use crate::sketch::format::StoredFormat;
use crate::sketch::spec::{MAX_PANES, PANE_BYTES, PART_BYTES, SUMMARY_BYTES, Spec};
use crate::sketch::state::{History, Pane, Part, Parts, Sketch, StoredPart};
use crate::sketch::table::stored::{Bulk, LEAST_COUNTER_BYTES, StoredSummary, unzigzag};
use crate::sketch::table::{most_room, room_for, text_room_limit};

const MAX_SPEC_BYTES: usize = 1024;

/// An export with its spec checked and its parts still encoded.
struct Opened<'a> {
    format: StoredFormat,
    empty: Sketch,
    now_ms: Option<i64>,
    history: History,
    parts: Vec<&'a [u8]>,
}

fn open(export: &[u8]) -> Result<Opened<'_>, Error> {
    let (format, mut state) = unwrap_state(export)?;
    let (mut spec, mut now_ms, mut parts) = (None, None, Vec::new());
    while !state.is_empty() {
        match field(&mut state)? {
            (1, Value::Bytes(bytes)) if bytes.len() <= MAX_SPEC_BYTES => spec = Some(bytes),
            (2, Value::Number(zigzag)) => now_ms = Some(unzigzag(zigzag)),
            (3, Value::Bytes(bytes)) if parts.len() < 3 * MAX_PANES as usize => parts.push(bytes),
            _ => return Err(Error::export("it has an unknown or oversized field")),
        }
    }
    let spec = spec.ok_or_else(|| Error::export("it has no spec"))?;
    let history = History::load(proto::WindowHistory::decode(spec).map_err(Error::export)?);
    let spec = proto::Spec::decode(spec).map_err(Error::export)?;
    let empty = Spec::from_proto(spec).and_then(Sketch::from_resolved).map_err(Error::export)?;
    let fits = match &empty.parts {
        Parts::Plain(_) => parts.len() == 1 && now_ms.is_none(),
        Parts::Windowed(window) => parts.len() <= window.most_panes(),
    };
    ensure(fits, "it has the wrong number of parts")?;
    Ok(Opened { format, empty, now_ms, history, parts })
}

/// Offers each field of bytes to `take`, and has prost read every field that it leaves.
fn split<'a, M: Message>(
    mut message: &'a [u8],
    numbers: &mut M,
    mut take: impl FnMut(u32, &'a [u8]) -> Result<bool, Error>,
) -> Result<(), Error> {
    while !message.is_empty() {
        let before = message;
        if let (tag, Value::Bytes(bytes)) = field(&mut message)?
            && take(tag, bytes)?
        {
            continue;
        }
        numbers.merge(&before[..before.len() - message.len()]).map_err(Error::export)?;
    }
    Ok(())
}

fn split_summary(summary: &[u8]) -> Result<StoredSummary<'_>, Error> {
    let mut stored = StoredSummary::default();
    let mut bulk = [
        (Bulk::Text, &mut stored.text),
        (Bulk::Counters, &mut stored.counters),
        (Bulk::Cells, &mut stored.cells),
    ];
    split(summary, &mut stored.numbers, |tag, bytes| {
        let wanted = bulk.iter_mut().find(|(field, _)| *field as u32 == tag);
        Ok(wanted.map(|(_, place)| **place = bytes).is_some())
    })?;
    Ok(stored)
}

fn split_part(part: &[u8]) -> Result<StoredPart<'_>, Error> {
    let (mut numbers, mut summaries) = (PartState::default(), [None, None]);
    split(part, &mut numbers, |tag, bytes| {
        let (5 | 6) = tag else { return Ok(false) };
        let earlier = summaries[tag as usize - 5].replace(split_summary(bytes)?);
        ensure(earlier.is_none(), "a summary is repeated").map(|()| true)
    })?;
    let [main, deletes] = summaries;
    Ok(StoredPart { numbers, main, deletes })
}

/// The most heap that a stored summary takes once loaded. It rests on the bytes that are there,
/// and on what they declare only as far as loading would accept that.
fn heap_bound(stored: &StoredSummary<'_>, shape: &Shape) -> usize {
    let size =
        |declared: u64, most: usize| usize::try_from(declared).map_or(most, |it| it.min(most));
    let numbers = &stored.numbers;
    let items =
        size(numbers.items, shape.capacity.min(stored.counters.len() / LEAST_COUNTER_BYTES));
    let limit = shape.capacity + 1;
    let room = room_for(items, shape.capacity).max(size(numbers.room, most_room(items).min(limit)));
    // A stored cell takes at least a byte.
    let cells = shape.cells.min(stored.cells.len());
    let width = shape.width.min(stored.cells.len() / shape.depth.max(1));
    Shape { capacity: room, cells, width, ..*shape }.full_bytes(0)
        + size(numbers.text_reserved, text_room_limit(stored.text.len(), items))
}

impl Sketch {
    /// The format of an export whose checksum is right.
    pub(crate) fn format_of(export: &[u8]) -> Result<StoredFormat, Error> {
        Ok(unwrap_state(export)?.0)
    }

    /// An empty sketch with an export's spec.
    pub(crate) fn empty_like(export: &[u8]) -> Result<Self, Error> {
        Ok(open(export)?.empty)
    }

    /// The sketch that was exported, which goes on exactly as it would have.
    /// The bytes need not be trusted.
    pub fn import(export: &[u8]) -> Result<Self, Error> {
        let Opened { format, empty: mut sketch, now_ms, history, parts } = open(export)?;
        let (algorithm, shape) = (sketch.spec.algorithm, sketch.shape);
        let load = |part| {
            let stored = split_part(part)?;
            let index = stored.numbers.pane;
            Part::load(&stored, algorithm, &shape.of_pane(index)).map(|part| (index, part))
        };
        match &mut sketch.parts {
            Parts::Plain(part) => **part = load(parts[0])?.1,
            Parts::Windowed(window) => {
                let mut panes = Vec::with_capacity(parts.len());
                for part in parts {
                    panes.push(
                        load(part).map(|(index, part)| Pane { index, part: Arc::new(part) })?,
                    );
                }
                window.load(now_ms, history, panes)?;
            }
        }
        sketch.check_totals().map_err(|_| Error::export("a total is above 2^63 - 1"))?;
        ensure(sketch.format() <= format, "its state is newer than its format")?;
        Ok(sketch)
    }

    /// The most heap that [`Self::import`] of these bytes takes at any moment.
    #[doc(hidden)]
    pub fn import_bound(export: &[u8]) -> Result<usize, Error> {
        let Opened { empty, parts, .. } = open(export)?;
        let mut bound = 2 * MAX_SPEC_BYTES;
        for part in parts {
            let StoredPart { main, deletes, .. } = split_part(part)?;
            // Beside the part stand its pane, its `Arc`, and its place in the list of encoded parts.
            bound +=
                PART_BYTES + 4 * PANE_BYTES + main.map_or(0, |it| heap_bound(&it, &empty.shape));
            if let Some((stored, shape)) = deletes.zip(empty.shape.of_deletes()) {
                bound += SUMMARY_BYTES + heap_bound(&stored, &shape);
            }
        }
        Ok(bound)
    }
}
