//! What the passing of time calls for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::StreamExt;

use super::request::{Request, Write};
use super::retries::Identity;
use super::slots::Registry;
use crate::limits::Pool;

/// How many expiries a sweep has under way, so that they share syncs.
const SWEEP_WIDTH: usize = 256;

impl Registry {
    /// Drops sketches past their ttl, and frees old panes and keys.
    pub(crate) async fn sweep(self: &Arc<Self>, is_memory_short: bool) {
        self.pane_cache.trim(is_memory_short);
        self.uploads.forget_idle();
        self.follow_quotas().await;
        let now_ms = self.now_ms();
        let due: Vec<_> = {
            let schedule = self.schedule.lock();
            let due = schedule.iter().take_while(|(due_ms, _)| *due_ms <= now_ms);
            due.map(|(_, name)| name.clone()).collect()
        };
        let maintain = |name: Arc<str>| async move {
            let memory = self.budget.nothing(Pool::Requests);
            // If the log refuses, the name stays due and the next sweep tries again.
            let _ = self
                .write(
                    &name,
                    Request { write: Write::Maintain, identity: Identity::default(), memory },
                )
                .await;
            if let Some(slot) = self.slot(&name) {
                let mut state = slot.state.write().await;
                let due_ms = state.contents.due_ms();
                self.reschedule(&slot, &mut state, due_ms);
            }
        };
        futures_util::stream::iter(due).for_each_concurrent(SWEEP_WIDTH, maintain).await;
    }

    /// Moves every sketch to its new accounts, if the quotas have been replaced.
    pub(crate) async fn follow_quotas(&self) {
        let version = self.budget.quotas.version();
        if self.quota_version.load(Relaxed) == version {
            return;
        }
        for slot in self.under(&[String::new()], "") {
            let mut state = slot.state.write().await;
            let usage = state.usage();
            state.quota = self.budget.quotas.charge_for(&slot.name);
            state.quota.force(usage);
        }
        self.quota_version.store(version, Relaxed);
    }
}
