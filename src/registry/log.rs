//! What the registry asks of its write-ahead log, which is in local files or in NATS.

use tokio::sync::{mpsc, oneshot};

use crate::error::Result;
use crate::sketch::StoredFormat;

pub(crate) trait Log: Send + Sync {
    /// Queues an encoded command. Commands are saved in the order of these calls.
    fn append(&self, record: Vec<u8>, purpose: Purpose) -> Ticket;

    /// Why commands are refused, if they are. Memory may then be ahead of what is
    /// saved, so not even a repeat is acknowledged. A log that is only full is still offered
    /// commands that free room.
    fn health(&self) -> Result<()>;

    /// The newest format that a command may have. It only ever rises.
    fn format(&self) -> StoredFormat {
        StoredFormat::NEWEST
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// It may add this much to the sketch's memory.
    Store { growth_bytes: usize },
    /// It drops a sketch, so a full log takes it if it possibly can.
    Free,
}

/// Resolves when the command is saved, or is refused.
pub(crate) type Ticket = oneshot::Receiver<Result<Receipt>>;

/// A queued command, as a log holds it.
pub(crate) struct Pending {
    pub(crate) record: Vec<u8>,
    pub(crate) purpose: Purpose,
    pub(crate) saved: oneshot::Sender<Result<Receipt>>,
}

impl Pending {
    pub(crate) fn new(record: Vec<u8>, purpose: Purpose) -> (Self, Ticket) {
        let (saved, ticket) = oneshot::channel();
        (Self { record, purpose, saved }, ticket)
    }
}

/// Proof that a command is saved. It is held until the command is applied.
#[derive(Debug)]
pub(crate) struct Receipt {
    pub(crate) sequence: u64,
    _epoch: mpsc::Sender<()>,
}

/// The receipts given out since the last checkpoint began. A checkpoint waits
/// for them all, so that it misses no command from the log that it replaces.
#[derive(Debug)]
pub(crate) struct Epoch(mpsc::Sender<()>, mpsc::Receiver<()>);

impl Default for Epoch {
    fn default() -> Self {
        let (held, released) = mpsc::channel(1);
        Self(held, released)
    }
}

impl Epoch {
    pub(crate) fn receipt(&self, sequence: u64) -> Receipt {
        Receipt { sequence, _epoch: self.0.clone() }
    }

    /// Blocks until every command of this epoch is applied.
    pub(crate) fn wait(self) {
        let Self(held, mut released) = self;
        drop(held);
        released.blocking_recv();
    }
}
