//! The slow steps of a write that need no lock. They come before it queues, so that the sketch's
//! other writes do not wait for them.

use std::sync::Arc;

use super::contents::footprint;
use super::merging::{self, Exports};
use super::request::{Request, Write, Written};
use super::slots::Registry;
use crate::error::{Code, Error, Result};
use crate::limits::Pool;
use crate::limits::blocking::{self, LONG_BYTES};
use crate::sketch::Sketch;

impl Registry {
    pub(crate) async fn write(self: &Arc<Self>, name: &str, request: Request) -> Result<Written> {
        match request.write {
            Write::Merge(_) | Write::RestorePiece { .. } => {
                Box::pin(self.stage_and_queue(name, request)).await
            }
            _ => self.queue(name, request).await,
        }
    }

    async fn stage_and_queue(
        self: &Arc<Self>,
        name: &str,
        mut request: Request,
    ) -> Result<Written> {
        match self.stage(name, std::mem::replace(&mut request.write, Write::Recall)).await {
            Ok(Some(write)) => self.queue(name, Request { write, ..request }).await,
            Ok(None) => Ok(Written::default()),
            // This may be a retry of a write that succeeded.
            Err(refusal) if request.identity.is_given() => {
                let unless_new =
                    |error: Error| if error.code == Code::SketchNotFound { refusal } else { error };
                self.queue(name, request).await.map_err(unless_new)
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// `None` while more pieces are to come.
    async fn stage(&self, name: &str, write: Write) -> Result<Option<Write>> {
        Ok(match write {
            Write::RestorePiece { piece, bytes, replace } => {
                let whole = blocking::run(bytes.len(), || {
                    self.uploads.add(&self.budget, name, piece, &bytes)
                })
                .await?;
                whole.map(|saved| Write::Restore { saved, replace })
            }
            Write::Merge(exports) if exports.len() > 1 => {
                let held = merging::bytes_of(&exports);
                let sum = self
                    .sum_if_large(name, &exports)
                    .await
                    .map_err(|error| self.budget.blame(error, held))?;
                Some(sum.unwrap_or(Write::Merge(exports)))
            }
            other => Some(other),
        })
    }

    /// Makes a merge of many exports into a merge of their sum, if each would cost a long pass.
    async fn sum_if_large(&self, name: &str, exports: &Exports) -> Result<Option<Write>> {
        let (now_ms, source_bytes) = (self.now_ms(), merging::bytes_of(exports));
        let mut target = None;
        if let Some(slot) = self.slot(name) {
            let state = slot.state.read().await;
            target = state.contents.visible(now_ms).map(|it| (it.spec().clone(), footprint(it)));
        }
        let pass_bytes = source_bytes + target.as_ref().map_or(0, |(_, bytes)| *bytes);
        if pass_bytes.saturating_mul(exports.len()) <= LONG_BYTES {
            return Ok(None);
        }
        blocking::run_read(usize::MAX, || {
            let like = match target {
                Some((spec, _)) => Sketch::from_resolved(spec)?,
                None => Sketch::empty_like(&exports[0].1)?,
            };
            let mut memory = self.budget.nothing(Pool::Requests);
            let export = merging::sum_in_pairs(&like, exports, now_ms, &mut memory)?.export();
            Ok(Some(Write::Merge(vec![(None, memory.attach(export))])))
        })
        .await
    }
}
