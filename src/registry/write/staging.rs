//! The entry point of a write. Slow steps that need no lock are done before the write queues, so
//! that the sketch's other writes do not wait for them.

use std::sync::Arc;

use super::commit::Committer;
use super::uploads::Uploads;
use super::{merging, writer};
use crate::error::{Code, Result};
use crate::limits::Pool;
use crate::limits::blocking::{self, LONG_BYTES};
use crate::registry::messages::{MergeSource, Request, Write, Written};
use crate::registry::slots::SlotTable;
use crate::registry::state::footprint;
use crate::sketch::Sketch;

pub(crate) async fn submit(
    committer: &Arc<Committer>,
    uploads: &Uploads,
    name: &str,
    request: Request,
) -> Result<Written> {
    match request.write {
        // The box keeps the future of every other write small.
        Write::Merge(_) | Write::RestorePiece { .. } => {
            Box::pin(stage_and_enqueue(committer, uploads, name, request)).await
        }
        _ => writer::enqueue(committer, name, request).await,
    }
}

async fn stage_and_enqueue(
    committer: &Arc<Committer>,
    uploads: &Uploads,
    name: &str,
    mut request: Request,
) -> Result<Written> {
    let write = std::mem::replace(&mut request.write, Write::Recall);
    match stage(&committer.slots, uploads, name, write).await {
        Ok(Some(write)) => writer::enqueue(committer, name, Request { write, ..request }).await,
        Ok(None) => Ok(Written::default()),
        // This may be a retry of a write that succeeded, which a `Recall` finds out.
        Err(rejection) if request.identity.is_given() => {
            let recalled = writer::enqueue(committer, name, request).await;
            recalled.map_err(|it| if it.code == Code::SketchNotFound { rejection } else { it })
        }
        Err(rejection) => Err(rejection),
    }
}

/// Returns the write to queue, or `None` while more pieces are to come.
async fn stage(
    slots: &SlotTable,
    uploads: &Uploads,
    name: &str,
    write: Write,
) -> Result<Option<Write>> {
    let budget = &slots.budget;
    Ok(match write {
        Write::RestorePiece { piece, bytes, replace } => {
            let add = || uploads.add(budget, name, piece, &bytes);
            blocking::run(bytes.len(), add).await?.map(|saved| Write::Restore { saved, replace })
        }
        Write::Merge(exports) if exports.len() > 1 => {
            let sum = sum_if_large(slots, name, &exports).await;
            let sum = sum.map_err(|error| {
                budget.permanent_if_oversized(error, merging::bytes_of(&exports))
            })?;
            Some(sum.unwrap_or(Write::Merge(exports)))
        }
        other => Some(other),
    })
}

/// Turns a merge of many exports into a merge of their sum, if one at a time would take long.
async fn sum_if_large(
    slots: &SlotTable,
    name: &str,
    exports: &[MergeSource],
) -> Result<Option<Write>> {
    let now_ms = slots.now_ms();
    let mut pass_bytes = merging::bytes_of(exports);
    let mut target_spec = None;
    if let Some(slot) = slots.get(name)
        && let Some(target) = slot.state.read().await.stored.visible(now_ms)
    {
        pass_bytes += footprint(target);
        target_spec = Some(target.spec().clone());
    }
    if pass_bytes.saturating_mul(exports.len()) <= LONG_BYTES {
        return Ok(None);
    }
    blocking::run_read(usize::MAX, || {
        let template = match target_spec {
            Some(spec) => Sketch::from_resolved(spec)?,
            None => Sketch::empty_like(&exports[0].1)?,
        };
        let mut memory = slots.budget.empty_reservation(Pool::Requests);
        let export = merging::sum_in_pairs(&template, exports, now_ms, &mut memory)?.export();
        Ok(Some(Write::Merge(vec![(None, memory.attach(export))])))
    })
    .await
}
