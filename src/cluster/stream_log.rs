//! One partition's log of commands, in a JetStream stream.
//!
//! Every message names the sequence that it must follow. A new owner ends its
//! replay with a fence, after which nothing from a former owner can be stored.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::Stream;
use bytes::Bytes;
use prost::Message;
use tokio::time::sleep;

use super::group;
use super::lease::Lease;
use super::nats::{Nats, fetch, is_full, unavailable};
use crate::error::{Code, Result};
use crate::proto::storage::Piece;
use crate::registry::Registry;
use crate::sketch::StoredFormat;

/// A command's sequence is its group's last message, times this, plus its place.
pub(super) const GROUP_RECORDS: usize = 4096;
/// What fetching a message costs a replay, in bytes' worth of time.
pub(super) const MESSAGE_COST: u64 = 4 << 10;
/// What NATS stores beside a payload: its own head, the subject and our header.
const MESSAGE_OVERHEAD_BYTES: u64 = 160;
/// Long enough for NATS to elect a leader.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(7);

pub(super) struct StreamLog {
    pub(super) nats: Arc<Nats>,
    pub(super) partition: u32,
    pub(super) subject: String,
    pub(super) lease: Arc<Lease>,
    pub(super) registry: Arc<Registry>,
    /// The last message that `registry` reflects.
    pub(super) last: u64,
    /// The cost of a replay from the last checkpoint.
    pub(super) replay_cost: u64,
    /// What the stream holds.
    pub(super) stored_bytes: u64,
    /// The format of the last checkpoint or format marker.
    pub(super) marked: StoredFormat,
}

impl StreamLog {
    pub(super) fn stream(&self) -> &Stream {
        &self.nats.logs[self.partition as usize]
    }

    /// What a group of this length takes in the stream.
    pub(super) fn stored_len(&self, group_bytes: usize) -> u64 {
        group_bytes as u64
            + group_bytes.div_ceil(self.nats.piece_bytes()) as u64 * MESSAGE_OVERHEAD_BYTES
    }

    /// An older node that was cut off during the upgrade may still take this partition. The
    /// marker stops it before it reads a command that it would misunderstand.
    pub(super) async fn save(&mut self, group: &Bytes, format: StoredFormat) -> Result<()> {
        if format > self.marked {
            self.save_pieces(&group::format_marker(format).into()).await?;
            self.marked = format;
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

    /// False if another message got there first.
    pub(super) async fn publish(&mut self, piece: &Piece) -> Result<bool> {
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
                    self.nats.note_full(0);
                    return Err(Code::DiskFull.because(format!(
                        "JetStream has no room ({error}); give it more, or raise its limits"
                    )));
                }
                Err(error) => error,
            };
            is_in_doubt = true;
            if let Some(denial) = self.nats.link.denial().filter(|it| it.contains(&self.subject)) {
                return Err(unavailable(denial));
            }
            if started.elapsed() > PUBLISH_TIMEOUT {
                return Err(unavailable(cause));
            }
            sleep(Duration::from_millis(100)).await;
        }
        self.last += 1;
        self.replay_cost += MESSAGE_COST;
        self.stored_bytes += payload.len() as u64 + MESSAGE_OVERHEAD_BYTES;
        self.lease.reach(self.last);
        Ok(true)
    }
}
