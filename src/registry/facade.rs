//! The registry as the rest of the server sees it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::environment::Environment;
use super::log::Log;
use super::messages::{Read, Reply, Request, Scan, Written};
use super::persist::{self, Loader};
use super::read::{self, Inspector, SeriesReadings};
use super::slots::SlotTable;
use super::sweep;
use super::write::WritePath;
use crate::error::Result;
use crate::limits::{Budget, Reserved};

/// The sketches of a single server, or of one partition of a cluster.
pub(crate) struct Registry {
    environment: Environment,
    pub(super) slots: Arc<SlotTable>,
    writes: WritePath,
    inspector: Arc<Inspector>,
    loader: Loader,
}

impl Registry {
    pub(crate) fn new(environment: Environment) -> Arc<Self> {
        let slots = Arc::new(SlotTable::new(environment.budget.clone()));
        Arc::new(Self {
            writes: WritePath::new(slots.clone(), environment.clone()),
            inspector: Arc::new(Inspector::new(slots.pane_cache.clone(), environment.clone())),
            loader: Loader::new(slots.clone()),
            slots,
            environment,
        })
    }

    pub(crate) fn budget(&self) -> &Arc<Budget> {
        &self.environment.budget
    }

    pub(crate) fn memory_bytes(&self) -> u64 {
        self.slots.memory_bytes() as u64
    }

    pub(crate) fn contains(&self, name: &str) -> bool {
        self.slots.get(name).is_some()
    }

    /// After this call, a write is saved in `log` before it is applied.
    pub(crate) fn attach(&self, log: Arc<dyn Log>) {
        self.writes.attach(log);
    }

    // An `async fn` would copy the request into one more future.
    pub(crate) fn write(
        &self,
        name: &str,
        request: Request,
    ) -> impl Future<Output = Result<Written>> {
        self.writes.write(name, request)
    }

    pub(crate) async fn read(&self, name: &str, read: &Read) -> Result<Reserved<Reply>> {
        read::by_name(&self.slots, &self.inspector, name, read).await
    }

    pub(crate) async fn scan(&self, scan: &Scan) -> Result<Reserved<Reply>> {
        read::scan(&self.slots, &self.inspector, scan).await
    }

    pub(crate) async fn start_readings(&self, is_visible: impl Fn(&str) -> bool) -> SeriesReadings {
        SeriesReadings::start(&self.slots, &self.inspector, is_visible).await
    }

    /// Frees whatever has expired or lain idle. The server calls it several times a second.
    pub(crate) async fn sweep(&self, is_memory_short: bool) {
        self.slots.pane_cache.trim(is_memory_short);
        self.writes.uploads.forget_idle();
        self.follow_quotas().await;
        sweep::maintain_due(&self.slots, &self.writes, self.environment.now_ms()).await;
    }

    pub(crate) async fn follow_quotas(&self) {
        self.slots.follow_quotas().await;
    }

    pub(crate) fn save(&self, sink: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        persist::save(&self.slots, sink)
    }

    pub(crate) fn limit_loading(&self, bytes: usize) {
        self.loader.set_max_bytes(bytes);
    }

    pub(crate) fn load(&self, saved: Bytes) -> Result<u64> {
        self.loader.load(saved)
    }

    pub(crate) fn replay(&self, sequence: u64, record: Bytes) -> Result<()> {
        self.loader.replay(sequence, record)
    }
}
