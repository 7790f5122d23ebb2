//! Drops sketches that are past their ttl, and frees expired panes and keys.

use std::sync::Arc;

use futures_util::StreamExt;

use super::messages::Request;
use super::slots::SlotTable;
use super::write::WritePath;

/// This many names are maintained at once, so that their commands share the log's syncs.
const CONCURRENCY: usize = 256;

pub(super) async fn maintain_due(slots: &SlotTable, writes: &WritePath, now_ms: i64) {
    let maintain = |name: Arc<str>| async move {
        // If the log rejects the command, the name stays due and the next sweep tries again.
        let _ = writes.write(&name, Request::maintenance(&slots.budget)).await;
        if let Some(slot) = slots.get(&name) {
            slots.schedule.update(&name, &mut *slot.state.write().await);
        }
    };
    let due = futures_util::stream::iter(slots.schedule.due_names(now_ms));
    due.for_each_concurrent(CONCURRENCY, maintain).await;
}
