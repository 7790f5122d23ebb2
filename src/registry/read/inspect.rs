//! Reads one sketch within the memory limit, without holding up its writes for long.

use crate::error::{Code, Result};
use crate::limits::blocking::{self, LONG_BYTES, LongReadPermit};
use crate::limits::{Lender, Pool, Reserved};
use crate::registry::slots::{Slot, SlotState, SlotTable};
use crate::registry::state::not_found;
use crate::sketch::{Sketch, Workspace};

/// One kind of read.
pub(super) trait Inspection {
    /// What it copies from the slot besides the sketch, while the lock is held.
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

    /// The memory that its output keeps after the read.
    fn output_bytes(output: &Self::Output) -> usize;
}

/// What an inspection reads. The sketch may be a copy.
pub(super) struct Subject<'a, C> {
    pub(super) name: &'a str,
    pub(super) sketch: &'a Sketch,
    pub(super) context: C,
    pub(super) now_ms: i64,
}

/// Long work is done on a copy if there is memory for one, and otherwise under the lock.
pub(super) async fn inspect<I: Inspection>(
    slots: &SlotTable,
    slot: &Slot,
    inspection: &I,
) -> Result<Reserved<I::Output>> {
    let mut permit = None::<LongReadPermit>;
    let mut may_copy = true;
    let name = &*slot.name;
    loop {
        let state = slot.state.read().await;
        let now_ms = slots.now_ms();
        let pane_version = state.pane_version;
        let sketch = state.stored.visible(now_ms).ok_or_else(|| not_found(name))?;
        let cost = inspection.cost(&state, sketch);
        let run = |sketch: &Sketch, context| {
            let subject = Subject { name, sketch, context, now_ms };
            run_metered(slots, slot, pane_version, inspection, subject)
        };
        if cost <= LONG_BYTES {
            return blocking::run(cost, || run(sketch, inspection.context(name, &state))).await;
        }
        let Some(permit) = &permit else {
            // The lock must not be held while waiting for a permit.
            drop(state);
            permit = Some(LongReadPermit::acquire().await);
            continue;
        };
        let bytes = sketch.memory_bytes();
        let wants_copy = may_copy && !inspection.is_quick(sketch) && slots.budget.can_spare(bytes);
        let Some(Ok(_memory)) = wants_copy.then(|| slots.budget.reserve(Pool::Requests, bytes))
        else {
            return permit.run(|| run(sketch, inspection.context(name, &state)));
        };
        let (copy, context) =
            permit.run(|| (sketch.copy_for_read(), inspection.context(name, &state)));
        drop(state);
        match permit.run(move || run(&copy, context)) {
            Err(error) if error.code == Code::Overloaded => may_copy = false,
            output => return output,
        }
    }
}

fn run_metered<I: Inspection>(
    slots: &SlotTable,
    slot: &Slot,
    pane_version: u64,
    inspection: &I,
    subject: Subject<'_, I::Context>,
) -> Result<Reserved<I::Output>> {
    let mut lender = Lender::new(slots.budget.empty_reservation(Pool::Requests));
    let mut lend = |bytes| lender.lend(bytes);
    let has_panes = subject.sketch.spec().window.is_some();
    let mut sums =
        if has_panes { slots.pane_cache.get(&slot.name, pane_version) } else { Vec::new() };
    let max_sum_bytes = slots.budget.limit(Pool::Requests) / 3;
    let mut workspace =
        Workspace { try_reserve: Some(&mut lend), max_sum_bytes, cache: Some(&mut sums) };
    let output = inspection.run(subject, &mut workspace);
    let value = output.map_err(|error| lender.explain(error))?;
    let mut memory = lender.memory;
    memory.force(I::output_bytes(&value));
    if !sums.is_empty() {
        slots.pane_cache.put(&slots.budget, &slot.name, pane_version, sums);
    }
    Ok(Reserved { value, memory })
}
