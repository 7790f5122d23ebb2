//! Loads a partition from its checkpoint and its log.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use prost::Message;
use tokio::task::block_in_place;

use super::stream_log::{MESSAGE_REPLAY_COST, StreamLog, command_sequences};
use super::{checkpoint, group};
use crate::cluster::lease::Lease;
use crate::cluster::nats::{Nats, fetch, unavailable};
use crate::error::{Code, Result};
use crate::limits::Pool;
use crate::proto::storage::{Group, Piece};
use crate::registry::Registry;
use crate::sketch::StoredFormat;
use crate::storage::archive::ArchiveSize;

const CONCURRENT_FETCHES: usize = 8;

/// Fills `registry` and fences the log. Returns the log and the size of its checkpoint. Any error
/// but `Unavailable`, `DiskFull` and `MemoryFull` means that what is stored cannot be trusted.
pub(crate) async fn load(
    nats: &Arc<Nats>,
    partition: u32,
    lease: &Arc<Lease>,
    registry: &Arc<Registry>,
    lag: &AtomicU64,
) -> Result<(StreamLog, ArchiveSize)> {
    let mut log = StreamLog {
        nats: nats.clone(),
        partition,
        subject: nats.subject(format_args!("log.{partition}")),
        lease: lease.clone(),
        registry: registry.clone(),
        last_sequence: 0,
        replay_cost: 0,
        stored_bytes: 0,
        marked_format: StoredFormat::V1,
    };
    let mut in_flight = registry.budget().empty_reservation(Pool::Requests);
    in_flight.force(CONCURRENT_FETCHES * nats.piece_bytes());
    let record = lease.record();
    let mut size = ArchiveSize::default();
    if let Some(pointer) = record.checkpoint {
        log.last_sequence = pointer.next_message.saturating_sub(1);
        size.file_bytes = pointer.bytes;
        log.marked_format = checkpoint::load(nats.clone(), pointer, registry.clone()).await?;
        size.memory_bytes = registry.memory_bytes();
    }
    let mut replay = Replay { log: &mut log, min_end: record.reached, pieces: Vec::new(), lag };
    replay.catch_up().await?;
    // Nothing is purged until the checkpoint and the log have proved to be whole.
    checkpoint::purge_leftovers(nats, partition, lease).await?;
    // A former owner may store more messages, until the fence is stored.
    let fence = Piece { index: 0, count: 0, data: lease.holder.clone().into() };
    loop {
        replay.catch_up().await?;
        if replay.log.publish(&fence).await? {
            break;
        }
    }
    nats.layout.note_format(log.marked_format);
    Ok((log, size))
}

struct Replay<'a> {
    log: &'a mut StreamLog,
    /// The lease says that the log reached this message. Fetching it exposes a truncated log.
    min_end: u64,
    /// The pieces so far of a group whose end has not been read.
    pieces: Vec<Bytes>,
    lag: &'a AtomicU64,
}

impl Replay<'_> {
    /// Applies every message that the stream holds and the registry lacks.
    async fn catch_up(&mut self) -> Result<()> {
        let stream = self.log.stream().clone();
        let subject = self.log.subject.clone();
        let state = stream.get_info().await.map_err(unavailable)?.state;
        let end = state.last_sequence.max(self.min_end);
        let mut messages = stream::iter(self.log.last_sequence + 1..=end)
            .map(|sequence| fetch(&stream, &subject, sequence))
            .buffered(CONCURRENT_FETCHES);
        while let Some(message) = messages.next().await {
            self.apply_message(message?)?;
            self.lag.store(end - self.log.last_sequence, Relaxed);
        }
        self.log.stored_bytes = state.bytes;
        Ok(())
    }

    fn apply_message(&mut self, message: Option<(u64, Bytes)>) -> Result<()> {
        let sequence = self.log.last_sequence + 1;
        let damaged =
            |cause: &str| Code::Internal.because(format!("message {sequence} of its log {cause}"));
        let (_, payload) =
            message.filter(|&(at, _)| at == sequence).ok_or_else(|| damaged("is missing"))?;
        self.log.replay_cost += MESSAGE_REPLAY_COST;
        let piece = Piece::decode(payload).map_err(|_| damaged("is not topkd's"))?;
        if piece.index == 0 {
            // A group that its writer did not finish was never acknowledged.
            self.pieces.clear();
        } else if piece.index as usize != self.pieces.len() {
            return Err(damaged("is out of place"));
        }
        self.pieces.push(piece.data);
        if self.pieces.len() == piece.count as usize {
            let budget = self.log.registry.budget().clone();
            let group = budget
                .empty_reservation(Pool::Requests)
                .attach(std::mem::take(&mut self.pieces).concat());
            block_in_place(|| {
                let group = group::decode(group, &budget)?;
                self.apply_group(group.ok_or_else(|| damaged("ends a malformed group"))?, sequence)
            })?;
        }
        self.log.last_sequence = sequence;
        Ok(())
    }

    fn apply_group(&mut self, group: Group, last_message: u64) -> Result<()> {
        if group.format != 0 {
            self.log.marked_format = StoredFormat::try_from(group.format).map_err(|newer| {
                Code::Internal.because(format!("its log cannot be read: {newer}; upgrade topkd"))
            })?;
            return Ok(());
        }
        self.log.replay_cost += group.records.iter().map(|record| record.len() as u64).sum::<u64>();
        let mut records = group.records.into_iter().zip(command_sequences(last_message));
        records.try_for_each(|(record, sequence)| self.log.registry.replay(sequence, record))
    }
}
