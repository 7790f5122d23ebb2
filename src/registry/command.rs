//! A write as the log holds it. A command carries everything that its effect
//! depends on, time included, and concerns one name only.

use bytes::Bytes;
use prost::Message;

use super::contents::{Contents, unreadable};
use super::keys::Key;
use crate::error::Result;
use crate::ingest::{self, Direction};
use crate::proto::storage::{self, Nothing, record};
use crate::sketch::{Batch, Sketch, Spec, StoredFormat};

#[derive(Debug)]
pub(crate) struct Command {
    pub(crate) time_ms: i64,
    pub(crate) key: Option<Key>,
    pub(crate) change: Change,
}

#[derive(Debug)]
pub(crate) enum Change {
    Events {
        batch: Batch,
        skipped: u32,
        /// The empty sketch to start from, should there be none.
        create: Option<Box<Sketch>>,
    },
    /// The result of a create, reset, merge or import. Logging the result keeps
    /// a replay independent of the merge's sources.
    Put(Box<Sketch>),
    Restore(Box<Contents>),
    Drop,
    /// Unconditional, so that a replay ends the same from any earlier state.
    Expire,
    Advance,
}

impl Command {
    /// The oldest format that can hold it.
    pub(super) fn format(&self) -> StoredFormat {
        match &self.change {
            Change::Events { create: Some(sketch), .. } | Change::Put(sketch) => sketch.format(),
            Change::Restore(contents) => contents.format(),
            Change::Events { create: None, .. }
            | Change::Drop
            | Change::Expire
            | Change::Advance => StoredFormat::V1,
        }
    }

    pub(crate) fn encode(&self, name: &str) -> Vec<u8> {
        let change = match &self.change {
            Change::Events { batch, skipped, create } => record::Change::Events(storage::Events {
                batch: ingest::encode(batch, 0..batch.len()).into(),
                skipped: u64::from(*skipped),
                create: create.as_ref().map(|sketch| sketch.spec().to_proto()),
            }),
            Change::Put(sketch) => record::Change::Put(sketch.export().into()),
            Change::Restore(contents) => record::Change::Restore(contents.encode(name, 0).into()),
            Change::Drop => record::Change::Drop(Nothing {}),
            Change::Expire => record::Change::Expire(Nothing {}),
            Change::Advance => record::Change::Advance(Nothing {}),
        };
        let key = self.key.map(Key::to_bytes).unwrap_or_default().into();
        storage::Record { name: name.into(), time_ms: self.time_ms, key, change: Some(change) }
            .encode_to_vec()
    }

    pub(crate) fn decode(bytes: Bytes) -> Result<(String, Self)> {
        let record = storage::Record::decode(bytes).map_err(unreadable)?;
        let key = match &record.key[..] {
            [] => None,
            bytes => Some(Key::from_bytes(bytes).ok_or_else(|| unreadable("a key is cut"))?),
        };
        let change = match record.change.ok_or_else(|| unreadable("its kind is unknown"))? {
            record::Change::Events(events) => Change::Events {
                batch: ingest::decode_message(&events.batch, Direction::Both)?,
                skipped: u32::try_from(events.skipped).map_err(unreadable)?,
                create: events.create.map(empty_sketch).transpose()?,
            },
            record::Change::Put(export) => Change::Put(Box::new(Sketch::import(&export)?)),
            record::Change::Restore(saved) => {
                Change::Restore(Box::new(Contents::decode(&Contents::open(saved)?)?))
            }
            record::Change::Drop(_) => Change::Drop,
            record::Change::Expire(_) => Change::Expire,
            record::Change::Advance(_) => Change::Advance,
        };
        Ok((record.name, Self { time_ms: record.time_ms, key, change }))
    }
}

/// The sizes are taken as they were logged, so a replay does not depend on today's formulas.
fn empty_sketch(spec: crate::proto::Spec) -> Result<Box<Sketch>> {
    Ok(Box::new(Sketch::from_resolved(Spec::from_proto(spec)?)?))
}
