//! A partition's checkpoint: an archive, in pieces, under a subject of its own.
//!
//! This is a plain stream and not the object store, because a writer that dies
//! leaves chunks there that nothing names. Here one purge by sequence removes
//! every older checkpoint, whole or not, and can never touch a newer one.

use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;

use async_nats::jetstream::stream::Stream;
use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use super::lease::{Lease, Pointer};
use super::nats::{Nats, fetch, is_full, unavailable};
use crate::error::{Code, Error, Result};
use crate::registry::{Epoch, Registry};
use crate::sketch::StoredFormat;
use crate::storage::archive::ArchiveSize;
use crate::storage::{Flaw, archive};

/// Saves `registry`, which `epoch` brings up to `next_message`, and trims what that replaces.
/// Returns its size, and the memory of what it saved.
pub(super) async fn save(
    nats: Arc<Nats>,
    partition: u32,
    lease: &Lease,
    registry: Arc<Registry>,
    (epoch, next_message): (Epoch, u64),
) -> Result<ArchiveSize> {
    let _turn = nats.checkpointing.acquire().await;
    let subject = nats.subject(format_args!("checkpoint.{partition}.{:x}", fastrand::u64(..)));
    let pointer = Pointer { subject: subject.clone(), first_sequence: 0, bytes: 0, next_message };
    let upload =
        BufWriter::with_capacity(nats.piece_bytes(), Upload { nats: nats.clone(), pointer });
    let format = nats.layout.format();
    let written = spawn_blocking(move || {
        epoch.wait();
        let memory_bytes = registry.memory_bytes();
        let mut archive = archive::Writer::new(upload, format, archive::Cursor::default())?;
        registry.save(|saved| archive.push(saved))?;
        io::Result::Ok((archive.finish()?.get_ref().pointer.clone(), memory_bytes))
    });
    let (pointer, memory_bytes) = match written.await.map_err(unavailable)? {
        Ok(written) => written,
        Err(error) => {
            // The store may be full, and the log needs the room.
            let _ = nats.checkpoints.purge().filter(subject).await;
            return Err(unavailable(error));
        }
    };
    lease.point_to(pointer.clone()).await;
    trim(&nats, partition, &pointer).await?;
    Ok(ArchiveSize { file_bytes: pointer.bytes, memory_bytes })
}

/// Purges what a checkpoint has replaced.
async fn trim(nats: &Nats, partition: u32, pointer: &Pointer) -> Result<()> {
    let log = nats.subject(format_args!("log.{partition}"));
    purge_before(&nats.logs[partition as usize], log, pointer.next_message).await?;
    let checkpoints = nats.subject(format_args!("checkpoint.{partition}.*"));
    purge_before(&nats.checkpoints, checkpoints, pointer.first_sequence).await
}

/// Purges what a former owner left half done, since no claim would cover it.
pub(super) async fn tidy(nats: &Nats, partition: u32, lease: &Lease) -> Result<()> {
    let pointer = lease.value().checkpoint;
    let all = nats.subject(format_args!("checkpoint.{partition}.*"));
    let subjects = nats.checkpoints.info_with_subjects(all).await.map_err(unavailable)?;
    let subjects: Vec<_> = subjects.try_collect().await.map_err(unavailable)?;
    // Only a list from while the lease was ours is sure to have nothing of a later owner's.
    if !lease.is_valid() {
        return Err(Code::Unavailable.because("the lease has lapsed"));
    }
    for (subject, _) in subjects {
        if pointer.as_ref().is_none_or(|pointer| pointer.subject != subject) {
            nats.checkpoints.purge().filter(subject).await.map_err(unavailable)?;
        }
    }
    match pointer {
        Some(pointer) => trim(nats, partition, &pointer).await,
        None => Ok(()),
    }
}

async fn purge_before(stream: &Stream, subject: String, sequence: u64) -> Result<()> {
    // Nothing comes before 1, and NATS 2.11 and 2.12 would take it for no bound at all.
    if sequence <= 1 {
        return Ok(());
    }
    stream.purge().filter(subject).sequence(sequence).await.map(drop).map_err(unavailable)
}

/// Fills `registry`, and returns the checkpoint's format.
pub(super) async fn load(
    nats: Arc<Nats>,
    pointer: Pointer,
    registry: Arc<Registry>,
) -> Result<StoredFormat> {
    let download = Download { nats, rest: pointer, piece: Bytes::new() };
    let read = spawn_blocking(move || {
        archive::read(download, |saved| Ok(registry.load(saved).map(drop)?))
    });
    read.await.map_err(unavailable)?.map(|(format, _)| format).map_err(|flaw| match flaw {
        Flaw::Io(error) => Error::from_io(error),
        Flaw::Refused(error) if error.code == Code::MemoryFull => error,
        flaw => Code::Internal.because(format!("its checkpoint cannot be used: {flaw}")),
    })
}

struct Upload {
    nats: Arc<Nats>,
    pointer: Pointer,
}

impl Write for Upload {
    /// There is no retry, as a piece whose answer was lost would be stored twice.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = Bytes::copy_from_slice(&bytes[..bytes.len().min(self.nats.piece_bytes())]);
        let publish = async {
            self.nats.jetstream.publish(self.pointer.subject.clone(), piece.clone()).await?.await
        };
        let stored = Handle::current().block_on(publish).map_err(|error| {
            if is_full(&error) {
                self.nats.note_full(self.pointer.bytes);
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
    /// What is still to fetch.
    rest: Pointer,
    piece: Bytes,
}

impl Read for Download {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.piece.is_empty() && self.rest.bytes > 0 {
            let next = fetch(&self.nats.checkpoints, &self.rest.subject, self.rest.first_sequence);
            if let Some((sequence, piece)) =
                Handle::current().block_on(next).map_err(io::Error::other)?
            {
                self.rest.first_sequence = sequence + 1;
                self.rest.bytes = self.rest.bytes.saturating_sub(piece.len() as u64);
                self.piece = piece;
            }
        }
        (&mut self.piece).reader().read(into)
    }
}
