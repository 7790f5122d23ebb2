//! Looks at one sketch within the memory limit, without holding up its writes for long.

use super::contents::not_found;
use super::slot::{Slot, SlotState};
use super::slots::Registry;
use crate::error::{Code, Result};
use crate::limits::blocking::{self, LONG_BYTES, LongTurn};
use crate::limits::{Counted, Pool};
use crate::sketch::{Sketch, Workspace};

/// One way of looking at a sketch.
pub(super) trait Inspection {
    /// What it needs of the slot beside the sketch.
    type Context;
    type Output;

    /// Roughly the bytes that it touches.
    fn cost(&self, state: &SlotState, sketch: &Sketch) -> usize;

    /// Whether it is quicker than copying the sketch, however large that is.
    fn is_quick(&self, sketch: &Sketch) -> bool;

    fn context(&self, name: &str, state: &SlotState) -> Self::Context;

    fn run(
        &self,
        subject: Subject<'_, Self::Context>,
        workspace: &mut Workspace<'_>,
    ) -> Result<Self::Output>;

    /// The memory that its output still takes.
    fn output_bytes(output: &Self::Output) -> usize;
}

pub(super) struct Subject<'a, C> {
    pub(super) name: &'a str,
    pub(super) sketch: &'a Sketch,
    pub(super) context: C,
    pub(super) now_ms: i64,
}

impl Registry {
    /// Long work is done on a copy if there is memory for one, and otherwise under the lock.
    pub(super) async fn inspect<I: Inspection>(
        &self,
        slot: &Slot,
        inspection: &I,
    ) -> Result<Counted<I::Output>> {
        let (mut turn, mut may_copy) = (None::<LongTurn>, true);
        loop {
            let state = slot.state.read().await;
            let (name, now_ms, lineage) = (&*slot.name, self.now_ms(), state.lineage);
            let sketch = state.contents.visible(now_ms).ok_or_else(|| not_found(name))?;
            let cost = inspection.cost(&state, sketch);
            let run = |sketch: &Sketch, context| {
                self.run_metered(
                    slot,
                    lineage,
                    inspection,
                    Subject { name, sketch, context, now_ms },
                )
            };
            if cost <= LONG_BYTES {
                return blocking::run(cost, || run(sketch, inspection.context(name, &state))).await;
            }
            let Some(turn) = &turn else {
                drop(state);
                turn = Some(LongTurn::take().await);
                continue;
            };
            let bytes = sketch.memory_bytes();
            let wants_copy =
                may_copy && !inspection.is_quick(sketch) && self.budget.can_spare(bytes);
            let Some(Ok(_memory)) = wants_copy.then(|| self.budget.reserve(Pool::Requests, bytes))
            else {
                return turn.run(|| run(sketch, inspection.context(name, &state)));
            };
            let (copy, context) = turn.run(|| (sketch.share(), inspection.context(name, &state)));
            drop(state);
            match turn.run(move || run(&copy, context)) {
                Err(refusal) if refusal.code == Code::Overloaded => may_copy = false,
                output => return output,
            }
        }
    }

    fn run_metered<I: Inspection>(
        &self,
        slot: &Slot,
        lineage: u64,
        inspection: &I,
        subject: Subject<'_, I::Context>,
    ) -> Result<Counted<I::Output>> {
        let (mut memory, mut refusal) = (self.budget.nothing(Pool::Requests), None);
        let mut grant = |bytes| memory.grow(bytes).map_err(|error| refusal = Some(error)).is_ok();
        let has_panes = subject.sketch.spec().window.is_some();
        let mut sums =
            if has_panes { self.pane_cache.get(&slot.name, lineage) } else { Vec::new() };
        let most_tally_bytes = self.budget.limit(Pool::Requests) / 3;
        let mut workspace =
            Workspace { grant: Some(&mut grant), most_tally_bytes, cache: Some(&mut sums) };
        let output = inspection.run(subject, &mut workspace);
        let value = output.map_err(|error| refusal.unwrap_or(error))?;
        memory.force(I::output_bytes(&value));
        if !sums.is_empty() {
            self.pane_cache.put(&self.budget, &slot.name, lineage, sums);
        }
        Ok(Counted { value, memory })
    }
}
