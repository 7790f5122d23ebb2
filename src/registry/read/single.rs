//! Reads of one sketch.

use super::inspect::{Inspection, Subject, inspect};
use crate::error::Result;
use crate::limits::blocking::LIGHT_BYTES;
use crate::limits::{Pool, Reserved};
use crate::proto::storage::Saved;
use crate::registry::messages::{Description, Read, Reply};
use crate::registry::retries::RetrySummary;
use crate::registry::slots::{Slot, SlotState, SlotTable};
use crate::registry::state::SavedEncoder;
use crate::sketch::{Encoder, Question, Sketch, StoredFormat, Trend, Workspace};

impl Inspection for Read {
    /// The head of a saved record is filled only for a backup.
    type Context = (RetrySummary, Saved);
    type Output = Reply;

    fn cost(&self, state: &SlotState, sketch: &Sketch) -> usize {
        match self {
            Self::Describe => sketch.stats_cost(),
            Self::Answer(question, _) | Self::Digest(question, _) => sketch.answer_cost(question),
            Self::Trending(..) | Self::Falling(..) | Self::Export => sketch.memory_bytes(),
            Self::Digests(..) => sketch.memory_bytes().max(LIGHT_BYTES + 1),
            Self::Backup => state.stored.memory_bytes(),
        }
    }

    fn is_quick(&self, sketch: &Sketch) -> bool {
        match self {
            Self::Answer(question, _) | Self::Digest(question @ Question::Query { .. }, _) => {
                sketch.answers_quickly(question)
            }
            _ => false,
        }
    }

    fn context(&self, name: &str, state: &SlotState) -> Self::Context {
        let head = matches!(self, Self::Backup).then(|| state.stored.saved_head(name, 0));
        (state.stored.retries.summary(), head.unwrap_or_default())
    }

    fn run(
        &self,
        subject: Subject<'_, Self::Context>,
        workspace: &mut Workspace<'_>,
    ) -> Result<Reply> {
        let Subject { name, sketch, context: (retries, head), now_ms } = subject;
        Ok(match self {
            Self::Describe => {
                let stats = sketch.stats_in(workspace, now_ms);
                Reply::Description(Description::of(name, sketch, retries, stats, now_ms).into())
            }
            Self::Answer(question, range) => {
                Reply::Answer(sketch.answer_in(workspace, question, *range, now_ms)?)
            }
            Self::Digest(question, range) => {
                Reply::Digest(sketch.digest_in(workspace, question, *range, now_ms)?.into())
            }
            Self::Digests(question, steps) => {
                Reply::Digests(sketch.digests_in(workspace, question, *steps, now_ms)?)
            }
            Self::Trending(k, range) => {
                Reply::Trending(sketch.trend_in(workspace, *k, Trend::Up, *range, now_ms)?)
            }
            Self::Falling(k, range) => {
                Reply::Trending(sketch.trend_in(workspace, *k, Trend::Down, *range, now_ms)?)
            }
            Self::Export => {
                let export = Encoder::new(sketch, StoredFormat::V1);
                workspace.reserve(export.len())?;
                Reply::Bytes(export.to_vec().into())
            }
            Self::Backup => {
                let saved = SavedEncoder::new(&head, Some(sketch));
                workspace.reserve(saved.len() + head.keys.len() + head.producers.len())?;
                Reply::Bytes(saved.to_vec().into())
            }
        })
    }

    fn output_bytes(reply: &Reply) -> usize {
        if let Reply::Bytes(bytes) = reply { bytes.len() } else { reply.memory_bytes() }
    }
}

pub(crate) async fn read_slot(
    slots: &SlotTable,
    slot: &Slot,
    read: &Read,
) -> Result<Reserved<Reply>> {
    Ok(match inspect(slots, slot, read).await? {
        // Bytes take their reservation along, because a slow socket may hold them for long.
        Reserved { value: Reply::Bytes(bytes), memory } => Reserved {
            value: Reply::Bytes(memory.attach_shared(bytes)),
            memory: slots.budget.empty_reservation(Pool::Requests),
        },
        reply => reply,
    })
}
