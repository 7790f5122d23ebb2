//! Loads a partition from its checkpoint and its log.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::StreamExt;
use prost::Message;
use tokio::task::block_in_place;

use super::lease::Lease;
use super::nats::{Nats, fetch, unavailable};
use super::stream_log::{GROUP_RECORDS, MESSAGE_COST, StreamLog};
use super::{checkpoint, group};
use crate::error::{Code, Result};
use crate::limits::Pool;
use crate::proto::storage::{Group, Piece};
use crate::registry::Registry;
use crate::sketch::StoredFormat;
use crate::storage::archive::ArchiveSize;

const FETCHES_AT_ONCE: usize = 8;

impl StreamLog {
    /// Fills `registry` and fences the log. Also returns the size of its checkpoint. Any error but
    /// `Unavailable`, `DiskFull` and `MemoryFull` means that what is stored cannot be trusted.
    pub(super) async fn open(
        nats: &Arc<Nats>,
        partition: u32,
        lease: &Arc<Lease>,
        registry: &Arc<Registry>,
        lag: &AtomicU64,
    ) -> Result<(Self, ArchiveSize)> {
        let mut log = Self {
            nats: nats.clone(),
            partition,
            subject: nats.subject(format_args!("log.{partition}")),
            lease: lease.clone(),
            registry: registry.clone(),
            last: 0,
            replay_cost: 0,
            stored_bytes: 0,
            marked: StoredFormat::V1,
        };
        let mut in_flight = registry.budget().nothing(Pool::Requests);
        in_flight.force(FETCHES_AT_ONCE * nats.piece_bytes());
        let (known, mut size) = (lease.value(), ArchiveSize::default());
        if let Some(pointer) = known.checkpoint {
            (log.last, size.file_bytes) = (pointer.next_message.saturating_sub(1), pointer.bytes);
            log.marked = checkpoint::load(nats.clone(), pointer, registry.clone()).await?;
            size.memory_bytes = registry.memory_bytes();
        }
        let (mut pieces, mut is_tidy) = (Vec::new(), false);
        loop {
            let state = log.stream().get_info().await.map_err(unavailable)?.state;
            // Asking for what the lease vouches for finds a log that was cut short.
            log.replay(state.last_sequence.max(known.reached), &mut pieces, lag).await?;
            // Nothing is purged until the lease's checkpoint and the log have proved to be whole.
            if !std::mem::replace(&mut is_tidy, true) {
                checkpoint::tidy(nats, partition, lease).await?;
                continue;
            }
            log.stored_bytes = state.bytes;
            if log.publish(&Piece { index: 0, count: 0, data: lease.holder.clone().into() }).await?
            {
                break;
            }
        }
        nats.layout.learn(log.marked);
        Ok((log, size))
    }

    /// `pieces` holds the start of a group that the last call did not see the end of.
    async fn replay(&mut self, end: u64, pieces: &mut Vec<Bytes>, lag: &AtomicU64) -> Result<()> {
        let (stream, subject) = (self.stream().clone(), self.subject.clone());
        let messages =
            futures_util::stream::iter(self.last + 1..=end).map(|at| fetch(&stream, &subject, at));
        let mut messages = messages.buffered(FETCHES_AT_ONCE);
        while let Some(message) = messages.next().await {
            let sequence = self.last + 1;
            let broken = |cause: &str| {
                Code::Internal.because(format!("message {sequence} of its log {cause}"))
            };
            let (_, payload) =
                message?.filter(|&(at, _)| at == sequence).ok_or_else(|| broken("is missing"))?;
            self.replay_cost += MESSAGE_COST;
            let piece = Piece::decode(payload).map_err(|_| broken("is not topkd's"))?;
            if piece.index == 0 {
                // A group that its writer did not finish was never acknowledged.
                pieces.clear();
            } else if piece.index as usize != pieces.len() {
                return Err(broken("is out of place"));
            }
            pieces.push(piece.data);
            if pieces.len() == piece.count as usize {
                let budget = self.registry.budget().clone();
                let group = budget.nothing(Pool::Requests).attach(std::mem::take(pieces).concat());
                block_in_place(|| {
                    let group = group::decode(group, &budget)?
                        .ok_or_else(|| broken("ends a malformed group"))?;
                    self.replay_group(group, sequence)
                })?;
            }
            self.last = sequence;
            lag.store(end - sequence, Relaxed);
        }
        Ok(())
    }

    fn replay_group(&mut self, group: Group, last_message: u64) -> Result<()> {
        if group.format != 0 {
            self.marked = StoredFormat::try_from(group.format).map_err(|newer| {
                Code::Internal.because(format!("its log cannot be read: {newer}; upgrade topkd"))
            })?;
            return Ok(());
        }
        self.replay_cost += group.records.iter().map(|record| record.len() as u64).sum::<u64>();
        let mut records = group.records.into_iter().zip(last_message * GROUP_RECORDS as u64..);
        records.try_for_each(|(record, at)| self.registry.replay(at, record))
    }
}
