//! One name's place in the registry: its state, and the queue of its writes.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock, oneshot};

use super::contents::Contents;
use super::request::{Request, Written};
use crate::error::Result;
use crate::limits::{Budget, Charge, Pool, Reservation, Usage};

/// A slot, its name, its entries in the registry's maps and the allocator's headers.
pub(super) const OVERHEAD_BYTES: usize = size_of::<Slot>() + 512;

#[derive(Debug)]
pub(super) struct Slot {
    pub(super) name: Arc<str>,
    pub(super) inbox: Mutex<Inbox>,
    pub(super) arrived: Notify,
    /// Only the slot's writer changes it. The lock is asynchronous, so that waiting for a huge
    /// batch holds no thread.
    pub(super) state: RwLock<SlotState>,
}

pub(super) type Responder = oneshot::Sender<Result<Written>>;

#[derive(Debug)]
pub(super) struct Job {
    pub(super) request: Request,
    pub(super) reply: Responder,
}

#[derive(Debug, Default)]
pub(super) struct Inbox {
    pub(super) jobs: VecDeque<Job>,
    /// Whether a writer is at work on this slot.
    pub(super) busy: bool,
    /// The slot has left the registry; look the name up again.
    pub(super) retired: bool,
}

#[derive(Debug)]
pub(super) struct SlotState {
    pub(super) contents: Contents,
    /// The last command of the log that `contents` reflects.
    pub(super) sequence: u64,
    pub(super) memory: Reservation,
    pub(super) place: Reservation,
    pub(super) quota: Charge,
    /// Changes whenever panes are replaced or moved, so that no sum of the old ones is used.
    pub(super) lineage: u64,
    /// Held while the sketch has series of its own on the metrics page.
    pub(super) series: Option<Reservation>,
    /// Weight inserted, deleted and excess while it had them.
    pub(super) weights: [f64; 3],
    pub(super) scheduled_ms: Option<i64>,
}

impl SlotState {
    pub(super) fn usage(&self) -> Usage {
        Usage { bytes: self.memory.amount(), sketches: self.place.amount() }
    }
}

impl Slot {
    pub(super) fn new(name: Arc<str>, budget: &Arc<Budget>) -> Self {
        let state = SlotState {
            contents: Contents::default(),
            sequence: 0,
            memory: budget.nothing(Pool::Contents),
            place: budget.nothing(Pool::Sketches),
            quota: budget.quotas.charge_for(&name),
            lineage: fastrand::u64(..),
            series: None,
            weights: [0.0; 3],
            scheduled_ms: None,
        };
        Self { name, inbox: Mutex::default(), arrived: Notify::new(), state: RwLock::new(state) }
    }
}
