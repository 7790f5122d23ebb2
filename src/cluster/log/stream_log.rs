//! One partition's log of commands, in a JetStream stream.
//!
//! Every message names the sequence that it must follow. A new owner ends its replay by publishing
//! a fence: a message without commands, after which nothing from a former owner can be stored.

use std::ops::RangeFrom;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::Stream;
use bytes::Bytes;
use prost::Message;
use tokio::time::sleep;

use super::group;
use crate::cluster::lease::Lease;
use crate::cluster::nats::{Nats, fetch, is_full, unavailable};
use crate::error::{Code, Result};
use crate::proto::storage::Piece;
use crate::registry::Registry;
use crate::sketch::StoredFormat;

/// Each message has this many sequence numbers for its commands, which limits a group's length.
pub(super) const MAX_GROUP_RECORDS: usize = 4096;
/// In a replay, fetching one message takes about as long as applying this many bytes.
pub(super) const MESSAGE_REPLAY_COST: u64 = 4 << 10;
/// What NATS stores beside a payload: its own header, the subject and our header.
const MESSAGE_OVERHEAD_BYTES: u64 = 160;
/// Long enough for NATS to elect a leader.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(7);

/// The sequences of the commands in the group that ends with this message.
pub(super) fn command_sequences(last_message: u64) -> RangeFrom<u64> {
    last_message * MAX_GROUP_RECORDS as u64..
}

pub(crate) struct StreamLog {
    pub(super) nats: Arc<Nats>,
    pub(super) partition: u32,
    pub(super) subject: String,
    pub(super) lease: Arc<Lease>,
    pub(super) registry: Arc<Registry>,
    /// The last message that this node has replayed or stored.
    pub(super) last_sequence: u64,
    /// The cost, in bytes, of a replay from the last checkpoint.
    pub(super) replay_cost: u64,
    /// The size of the stream.
    pub(super) stored_bytes: u64,
    /// The format of the last checkpoint or format marker.
    pub(super) marked_format: StoredFormat,
}

impl StreamLog {
    pub(super) fn stream(&self) -> &Stream {
        &self.nats.logs[self.partition as usize]
    }

    /// The bytes that a group of this length takes in the stream.
    pub(super) fn stored_len(&self, group_bytes: usize) -> u64 {
        group_bytes as u64
            + group_bytes.div_ceil(self.nats.piece_bytes()) as u64 * MESSAGE_OVERHEAD_BYTES
    }

    /// The first group of a new format follows a marker. An older node that was cut off during the
    /// upgrade may still take this partition, and the marker halts it before it misreads a command.
    pub(super) async fn save(&mut self, group: &Bytes, format: StoredFormat) -> Result<()> {
        if format > self.marked_format {
            self.save_pieces(&group::format_marker(format).into()).await?;
            self.marked_format = format;
        }
        self.save_pieces(group).await
    }

    async fn save_pieces(&mut self, group: &Bytes) -> Result<()> {
        let pieces = group.chunks(self.nats.piece_bytes());
        let count = pieces.len() as u32;
        for (data, index) in pieces.zip(0..) {
            if !self.publish(&Piece { index, count, data: group.slice_ref(data) }).await? {
                return Err(Code::Unavailable.because("another node wrote to the log"));
            }
        }
        Ok(())
    }

    /// Returns false if another node's message took the next sequence.
    pub(super) async fn publish(&mut self, piece: &Piece) -> Result<bool> {
        let payload = Bytes::from(piece.encode_to_vec());
        let started = Instant::now();
        let mut may_be_stored = false;
        loop {
            let message = PublishMessage::build()
                .payload(payload.clone())
                .expected_last_sequence(self.last_sequence);
            let publish = async {
                self.nats.jetstream.send_publish(self.subject.clone(), message).await?.await
            };
            let cause = match publish.await {
                Ok(_) => break,
                // The message in the way may be an earlier attempt of ours, whose answer was lost.
                Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => {
                    match fetch(self.stream(), &self.subject, self.last_sequence + 1).await? {
                        Some(stored) if stored == (self.last_sequence + 1, payload.clone()) => {
                            break;
                        }
                        Some(_) => return Ok(false),
                        None => error,
                    }
                }
                Err(error) if !may_be_stored && is_full(&error) => {
                    self.nats.note_store_full(0);
                    return Err(Code::DiskFull.because(format!(
                        "JetStream has no space ({error}); give it more, or raise its limits"
                    )));
                }
                Err(error) => error,
            };
            may_be_stored = true;
            if let Some(denial) =
                self.nats.monitor.recent_denial().filter(|it| it.contains(&self.subject))
            {
                return Err(unavailable(denial));
            }
            if started.elapsed() > PUBLISH_TIMEOUT {
                return Err(unavailable(cause));
            }
            sleep(Duration::from_millis(100)).await;
        }
        self.last_sequence += 1;
        self.replay_cost += MESSAGE_REPLAY_COST;
        self.stored_bytes += payload.len() as u64 + MESSAGE_OVERHEAD_BYTES;
        self.lease.note_log_reached(self.last_sequence);
        Ok(true)
    }
}
