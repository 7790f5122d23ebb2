//! One partition's log of commands, in a JetStream stream.
//!
//! Every message names the sequence that it must follow. A new owner ends its
//! replay with a fence, after which nothing from a former owner can be stored.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::Stream;
use async_nats::jetstream::{self, ErrorCode};
use bytes::Bytes;
use futures_util::StreamExt;
use prost::Message;
use tokio::sync::mpsc;
use tokio::task::block_in_place;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::checkpoint;
use super::lease::Lease;
use super::nats::{Nats, fetch, unavailable};
use crate::error::{Code, Error, Result};
use crate::proto::Export;
use crate::proto::storage::{Group, Piece, Record, record};
use crate::registry::{Epoch, Log, Pending, Purpose, Registry, Ticket};
use crate::sketch::StoredFormat;

/// A command's sequence is its group's last message, times this, plus its place.
const GROUP_RECORDS: usize = 4096;
/// A log shorter than this is never worth a checkpoint.
const LEAST_LOG_BYTES: u64 = 16 << 20;
/// What fetching a message costs a replay, in bytes' worth of time.
const MESSAGE_COST: u64 = 4 << 10;
const FETCHES_AT_ONCE: usize = 8;
/// Long enough for NATS to elect a leader.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(7);

struct Queue {
    pending: mpsc::UnboundedSender<Pending>,
    lease: Arc<Lease>,
    nats: Arc<Nats>,
}

impl Log for Queue {
    fn append(&self, record: Vec<u8>, purpose: Purpose) -> Ticket {
        let (entry, ticket) = Pending::new(record, purpose);
        // Once closed, the dropped entry refuses the ticket.
        let _ = self.pending.send(entry);
        ticket
    }

    fn health(&self) -> Result<()> {
        if self.lease.is_valid() && !self.pending.is_closed() {
            return Ok(());
        }
        Err(Code::Unavailable
            .because("this sketch's partition has lost its lease or its log; retry"))
    }

    fn format(&self) -> StoredFormat {
        self.nats.layout.format()
    }
}

pub(super) struct StreamLog {
    nats: Arc<Nats>,
    partition: u32,
    subject: String,
    lease: Arc<Lease>,
    registry: Arc<Registry>,
    /// The last message that `registry` reflects.
    last: u64,
    /// The cost of a replay from the last checkpoint.
    logged_bytes: u64,
    /// The format of the last checkpoint or format marker.
    marked: StoredFormat,
}

impl StreamLog {
    /// Fills `registry`, fences the log and attaches to it. Any error but
    /// `Unavailable` and `DiskFull` means that what is stored cannot be trusted.
    pub(super) async fn open(
        nats: &Arc<Nats>,
        partition: u32,
        lease: &Arc<Lease>,
        registry: &Arc<Registry>,
        lag: &AtomicU64,
    ) -> Result<(Self, mpsc::UnboundedReceiver<Pending>)> {
        let subject = nats.subject(format_args!("log.{partition}"));
        let (nats, lease, registry) = (nats.clone(), lease.clone(), registry.clone());
        let mut log = Self {
            nats,
            partition,
            subject,
            lease,
            registry,
            last: 0,
            logged_bytes: 0,
            marked: StoredFormat::V1,
        };
        let known = log.lease.value();
        if let Some(pointer) = known.checkpoint {
            log.last = pointer.next_message.saturating_sub(1);
            log.marked = checkpoint::load(log.nats.clone(), pointer, log.registry.clone()).await?;
        }
        let mut pieces = Vec::new();
        loop {
            let end = log.stream().get_info().await.map_err(unavailable)?.state.last_sequence;
            // Asking for what the lease vouches for finds a log that was cut short.
            log.replay(end.max(known.reached), &mut pieces, lag).await?;
            let fence = Piece { index: 0, count: 0, data: log.lease.holder.clone().into() };
            if log.publish(&fence).await? {
                break;
            }
        }
        log.nats.layout.learn(log.marked);
        let (pending, queued) = mpsc::unbounded_channel();
        log.registry.attach(Arc::new(Queue {
            pending,
            lease: log.lease.clone(),
            nats: log.nats.clone(),
        }));
        Ok((log, queued))
    }

    fn stream(&self) -> &Stream {
        &self.nats.logs[self.partition as usize]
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
            self.logged_bytes += payload.len() as u64 + MESSAGE_COST;
            let piece = Piece::decode(payload).map_err(|_| broken("is not topkd's"))?;
            if piece.index == 0 {
                // A group that its writer did not finish was never acknowledged.
                pieces.clear();
            } else if piece.index as usize != pieces.len() {
                return Err(broken("is out of place"));
            }
            pieces.push(piece.data);
            if pieces.len() == piece.count as usize {
                let group = Bytes::from(std::mem::take(pieces).concat());
                let group = Group::decode(group).map_err(|_| broken("ends a malformed group"))?;
                self.replay_group(group, sequence)?;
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
        let mut records = group.records.into_iter().zip(last_message * GROUP_RECORDS as u64..);
        block_in_place(|| records.try_for_each(|(record, at)| self.registry.replay(at, record)))
    }

    /// Saves commands until one cannot be. Its fate is then unknown, so the
    /// partition must be loaded anew.
    pub(super) async fn run(mut self, mut queued: mpsc::UnboundedReceiver<Pending>) -> Error {
        let mut epoch = Epoch::default();
        let mut saving: Option<AbortOnDropHandle<()>> = None;
        let mut entries = Vec::new();
        loop {
            let checkpoint_bytes = self.lease.value().checkpoint.map_or(0, |pointer| pointer.bytes);
            if self.logged_bytes > checkpoint_bytes.max(LEAST_LOG_BYTES)
                && saving.as_ref().is_none_or(|task| task.is_finished())
            {
                saving = Some(self.start_checkpoint(std::mem::take(&mut epoch)));
            }
            queued.recv_many(&mut entries, GROUP_RECORDS).await;
            let records = entries.iter_mut().map(|entry| std::mem::take(&mut entry.record).into());
            match self.save_commands(records.collect()).await {
                Ok(()) => {}
                // This group is surely not saved, so reads can go on.
                Err(full) if full.code == Code::DiskFull => {
                    entries.drain(..).for_each(|entry| drop(entry.saved.send(Err(full.clone()))));
                }
                Err(error) => return error,
            }
            for (entry, sequence) in entries.drain(..).zip(self.last * GROUP_RECORDS as u64..) {
                let _ = entry.saved.send(Ok(epoch.receipt(sequence)));
            }
        }
    }

    fn start_checkpoint(&mut self, epoch: Epoch) -> AbortOnDropHandle<()> {
        self.logged_bytes = 0;
        let (nats, lease, registry) =
            (self.nats.clone(), self.lease.clone(), self.registry.clone());
        let (partition, next_message) = (self.partition, self.last + 1);
        AbortOnDropHandle::new(tokio::spawn(async move {
            if let Err(error) =
                checkpoint::save(nats, partition, &lease, registry, (epoch, next_message)).await
            {
                tracing::warn!(partition, %error, "a checkpoint failed; the log is kept until the next");
            }
        }))
    }

    /// An older node that was cut off during the upgrade may still take this partition. The
    /// marker stops it before it reads a command that it would misunderstand.
    async fn save_commands(&mut self, records: Vec<Bytes>) -> Result<()> {
        let format = self.nats.layout.format();
        if format > self.marked {
            self.save(format_marker(format)).await?;
            self.marked = format;
        }
        self.save(Group { records, format: 0 }).await
    }

    async fn save(&mut self, group: Group) -> Result<()> {
        let bytes = Bytes::from(group.encode_to_vec());
        drop(group);
        let pieces = bytes.chunks(self.nats.piece_bytes());
        let count = pieces.len() as u32;
        for (data, index) in pieces.zip(0..) {
            if !self.publish(&Piece { index, count, data: bytes.slice_ref(data) }).await? {
                return Err(Code::Unavailable.because("another node wrote to the log"));
            }
        }
        Ok(())
    }

    /// False if another message got there first.
    async fn publish(&mut self, piece: &Piece) -> Result<bool> {
        let (payload, started) = (Bytes::from(piece.encode_to_vec()), Instant::now());
        let mut is_in_doubt = false;
        loop {
            let message =
                PublishMessage::build().payload(payload.clone()).expected_last_sequence(self.last);
            let publish = async {
                self.nats.jetstream.send_publish(self.subject.clone(), message).await?.await
            };
            let cause = match publish.await {
                Ok(_) => break,
                // Of all the copies sent, at most one is stored. It may be an earlier one.
                Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => {
                    match fetch(self.stream(), &self.subject, self.last + 1).await? {
                        Some(stored) if stored == (self.last + 1, payload.clone()) => break,
                        Some(_) => return Ok(false),
                        None => error,
                    }
                }
                Err(error) if !is_in_doubt && is_full(&error) => {
                    return Err(Code::DiskFull.because(format!(
                        "JetStream has no room ({error}); give it more, or raise its limits"
                    )));
                }
                Err(error) => error,
            };
            is_in_doubt = true;
            if started.elapsed() > PUBLISH_TIMEOUT {
                return Err(unavailable(cause));
            }
            sleep(Duration::from_millis(100)).await;
        }
        self.last += 1;
        self.logged_bytes += payload.len() as u64 + MESSAGE_COST;
        self.lease.reach(self.last);
        Ok(true)
    }
}

fn format_marker(format: StoredFormat) -> Group {
    let export = Export { version: format.into(), ..Export::default() }.encode_to_vec();
    let record = Record { change: Some(record::Change::Put(export.into())), ..Record::default() };
    Group { records: vec![record.encode_to_vec().into()], format: format.into() }
}

fn is_full(error: &PublishError) -> bool {
    let refusal = std::error::Error::source(error).and_then(|it| it.downcast_ref());
    matches!(
        refusal.map(jetstream::Error::error_code),
        Some(
            ErrorCode::ACCOUNT_RESOURCES_EXCEEDED
                | ErrorCode::INSUFFICIENT_RESOURCES
                | ErrorCode::STORAGE_RESOURCES_EXCEEDED
        )
    )
}
