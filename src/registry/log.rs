//! What the registry needs from its write-ahead log, which is in local files or in NATS.

use tokio::sync::{mpsc, oneshot};

use crate::error::Result;
use crate::sketch::StoredFormat;

pub(crate) trait Log: Send + Sync {
    /// Queues an encoded command. Commands are saved in the order of these calls.
    fn append(&self, record: Vec<u8>, purpose: Purpose) -> Ticket;

    /// Fails while the log rejects commands. Memory may then be ahead of what is saved, so not
    /// even a repeated write is acknowledged. A log that is merely full is still offered
    /// commands that free space.
    fn health(&self) -> Result<()>;

    /// The newest format that a command may have. It only ever rises.
    fn format(&self) -> StoredFormat {
        StoredFormat::NEWEST
    }
}

/// What a command does to the space that a log needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// It may add this much to the sketch's memory.
    Store { growth_bytes: usize },
    /// It drops a sketch, so a full log takes it if it possibly can.
    Free,
}

/// Resolves when the command is saved, or is rejected.
pub(crate) type Ticket = oneshot::Receiver<Result<Receipt>>;

/// A queued command, as a log holds it.
pub(crate) struct PendingCommand {
    pub(crate) record: Vec<u8>,
    pub(crate) purpose: Purpose,
    pub(crate) saved: oneshot::Sender<Result<Receipt>>,
}

impl PendingCommand {
    pub(crate) fn new(record: Vec<u8>, purpose: Purpose) -> (Self, Ticket) {
        let (saved, ticket) = oneshot::channel();
        (Self { record, purpose, saved }, ticket)
    }
}

/// Proof that a command is saved. It is held until the command is applied.
#[derive(Debug)]
pub(crate) struct Receipt {
    pub(crate) sequence: u64,
    _barrier: mpsc::Sender<()>,
}

/// Issues receipts, and lets a snapshot wait until all their commands are applied. The snapshot
/// then misses no command of the log that it replaces.
#[derive(Debug)]
pub(crate) struct ApplyBarrier {
    held: mpsc::Sender<()>,
    released: mpsc::Receiver<()>,
}

impl Default for ApplyBarrier {
    fn default() -> Self {
        let (held, released) = mpsc::channel(1);
        Self { held, released }
    }
}

impl ApplyBarrier {
    pub(crate) fn receipt(&self, sequence: u64) -> Receipt {
        Receipt { sequence, _barrier: self.held.clone() }
    }

    /// Blocks until every receipt that it issued has been dropped.
    pub(crate) fn wait(self) {
        let Self { held, mut released } = self;
        drop(held);
        released.blocking_recv();
    }
}
