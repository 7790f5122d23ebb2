//! A partition's checkpoint: an archive, in pieces, under a subject of its own.
//!
//! Checkpoints are in a plain stream, because a writer that dies would leave orphaned chunks in the
//! object store. In a stream, one purge by sequence removes every older checkpoint, complete or
//! not, and can never touch a newer one.

use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;

use async_nats::jetstream::stream::Stream;
use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use crate::cluster::lease::{CheckpointPointer, Lease};
use crate::cluster::nats::{Nats, fetch, is_full, unavailable};
use crate::error::{Code, Error, Result};
use crate::registry::{ApplyBarrier, Registry};
use crate::sketch::StoredFormat;
use crate::storage::archive::ArchiveSize;
use crate::storage::{FileError, archive};

/// Saves `registry`, and purges the log before `next_message` and the older checkpoints. It first
/// waits for `barrier`, which ends when all the commands before `next_message` have been applied.
pub(super) async fn save(
    nats: Arc<Nats>,
    partition: u32,
    lease: Arc<Lease>,
    registry: Arc<Registry>,
    barrier: ApplyBarrier,
    next_message: u64,
) -> Result<ArchiveSize> {
    let _permit = nats.checkpoint_permits.acquire().await;
    let subject = nats.subject(format_args!("checkpoint.{partition}.{:x}", fastrand::u64(..)));
    let pointer =
        CheckpointPointer { subject: subject.clone(), first_sequence: 0, bytes: 0, next_message };
    let upload = BufWriter::with_capacity(
        nats.piece_bytes(),
        CheckpointUpload { nats: nats.clone(), pointer },
    );
    let format = nats.layout.format();
    let written = spawn_blocking(move || {
        barrier.wait();
        let memory_bytes = registry.memory_bytes();
        let mut archive = archive::Writer::new(upload, format, archive::Cursor::default())?;
        registry.save(|saved| archive.push(saved))?;
        io::Result::Ok((archive.finish()?.get_ref().pointer.clone(), memory_bytes))
    });
    let (pointer, memory_bytes) = match written.await.map_err(unavailable)? {
        Ok(written) => written,
        Err(error) => {
            // The store may be full, and the log needs the space.
            let _ = nats.checkpoints.purge().filter(subject).await;
            return Err(unavailable(error));
        }
    };
    lease.set_checkpoint(pointer.clone()).await;
    purge_replaced(&nats, partition, &pointer).await?;
    Ok(ArchiveSize { file_bytes: pointer.bytes, memory_bytes })
}

/// Purges what a checkpoint has replaced.
async fn purge_replaced(nats: &Nats, partition: u32, pointer: &CheckpointPointer) -> Result<()> {
    let log = nats.subject(format_args!("log.{partition}"));
    purge_before(&nats.logs[partition as usize], log, pointer.next_message).await?;
    let checkpoints = nats.subject(format_args!("checkpoint.{partition}.*"));
    purge_before(&nats.checkpoints, checkpoints, pointer.first_sequence).await
}

/// Purges what a former owner left behind, such as an unfinished checkpoint. No claim covers that.
pub(super) async fn purge_leftovers(nats: &Nats, partition: u32, lease: &Lease) -> Result<()> {
    let pointer = lease.record().checkpoint;
    let all = nats.subject(format_args!("checkpoint.{partition}.*"));
    let subjects = nats.checkpoints.info_with_subjects(all).await.map_err(unavailable)?;
    let subjects: Vec<_> = subjects.try_collect().await.map_err(unavailable)?;
    // If the lease has expired, the list may include a checkpoint of a later owner.
    if !lease.is_valid() {
        return Err(Code::Unavailable.because("the lease has expired"));
    }
    for (subject, _) in subjects {
        if pointer.as_ref().is_none_or(|pointer| pointer.subject != subject) {
            nats.checkpoints.purge().filter(subject).await.map_err(unavailable)?;
        }
    }
    match pointer {
        Some(pointer) => purge_replaced(nats, partition, &pointer).await,
        None => Ok(()),
    }
}

async fn purge_before(stream: &Stream, subject: String, sequence: u64) -> Result<()> {
    // No message comes before sequence 1, and NATS 2.11 and 2.12 would purge everything for it.
    if sequence <= 1 {
        return Ok(());
    }
    stream.purge().filter(subject).sequence(sequence).await.map(drop).map_err(unavailable)
}

/// Fills `registry`, and returns the checkpoint's format.
pub(super) async fn load(
    nats: Arc<Nats>,
    pointer: CheckpointPointer,
    registry: Arc<Registry>,
) -> Result<StoredFormat> {
    let download = Download { nats, remaining: pointer, piece: Bytes::new() };
    let read = spawn_blocking(move || {
        archive::read(download, |saved| Ok(registry.load(saved).map(drop)?))
    });
    read.await.map_err(unavailable)?.map(|(format, _)| format).map_err(|error| match error {
        FileError::Io(error) => Error::from_io(error),
        FileError::Rejected(error) if error.code == Code::MemoryFull => error,
        error => Code::Internal.because(format!("its checkpoint cannot be used: {error}")),
    })
}

struct CheckpointUpload {
    nats: Arc<Nats>,
    pointer: CheckpointPointer,
}

impl Write for CheckpointUpload {
    /// This does not retry, because a piece whose answer was lost would be stored twice.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = Bytes::copy_from_slice(&bytes[..bytes.len().min(self.nats.piece_bytes())]);
        let publish = async {
            self.nats.jetstream.publish(self.pointer.subject.clone(), piece.clone()).await?.await
        };
        let stored = Handle::current().block_on(publish).map_err(|error| {
            if is_full(&error) {
                self.nats.note_store_full(self.pointer.bytes);
            }
            io::Error::other(error)
        })?;
        if self.pointer.bytes == 0 {
            self.pointer.first_sequence = stored.sequence;
        }
        self.pointer.bytes += piece.len() as u64;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Download {
    nats: Arc<Nats>,
    /// The part of the checkpoint that is still to be fetched.
    remaining: CheckpointPointer,
    piece: Bytes,
}

impl Read for Download {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.piece.is_empty() && self.remaining.bytes > 0 {
            let next = fetch(
                &self.nats.checkpoints,
                &self.remaining.subject,
                self.remaining.first_sequence,
            );
            if let Some((sequence, piece)) =
                Handle::current().block_on(next).map_err(io::Error::other)?
            {
                self.remaining.first_sequence = sequence + 1;
                self.remaining.bytes = self.remaining.bytes.saturating_sub(piece.len() as u64);
                self.piece = piece;
            }
        }
        (&mut self.piece).reader().read(into)
    }
}
