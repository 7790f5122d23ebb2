//! Adds up the exports of a merge.

use crate::error::{Code, Error, Result};
use crate::limits::Reservation;
use crate::registry::messages::MergeSource;
use crate::registry::state::footprint;
use crate::sketch::Sketch;

pub(super) fn bytes_of(exports: &[MergeSource]) -> usize {
    exports.iter().map(|(_, export)| export.len()).sum()
}

/// Imports an export, and reserves the memory to merge it into sketches of `target_bytes`.
/// `base_bytes` is what `memory` held before the merge began.
fn import(
    export: &[u8],
    now_ms: i64,
    target_bytes: usize,
    memory: &mut Reservation,
    base_bytes: usize,
) -> Result<Sketch> {
    // This covers the inputs and their union, and later the result and its log record.
    let input_bytes = target_bytes.saturating_add(Sketch::import_bound(export)?);
    let copies = if target_bytes == 0 { 2 } else { 3 };
    memory.resize(base_bytes.saturating_add(input_bytes.saturating_mul(copies)))?;
    let imported = Sketch::import(export)?;
    imported.check_clock(now_ms)?;
    Ok(imported)
}

/// Calls `each` on every export, and names the source in any error.
fn each_export(exports: &[MergeSource], mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    if exports.is_empty() {
        return Err(Code::InvalidBody.because("name at least one sketch in \"sources\""));
    }
    exports.iter().try_for_each(|(source, export)| {
        each(export).map_err(|error: Error| match source {
            Some(source) => error.about(source),
            None => error,
        })
    })
}

/// Merges the exports one by one into a copy of `target`, or else into the first of them.
pub(super) fn merge_one_by_one(
    target: Option<&Sketch>,
    exports: &[MergeSource],
    now_ms: i64,
    memory: &mut Reservation,
) -> Result<Sketch> {
    let base_bytes = memory.amount();
    let mut merged = None::<Sketch>;
    each_export(exports, |export| {
        let target_bytes = merged.as_ref().or(target).map_or(0, footprint);
        let imported = import(export, now_ms, target_bytes, memory, base_bytes)?;
        if merged.is_none() {
            merged = target.cloned();
        }
        match &mut merged {
            Some(merged) => merged.merge(&imported)?,
            None => merged = Some(imported),
        }
        Ok(())
    })?;
    merged.ok_or_else(|| Code::Internal.because("a merge made nothing"))
}

/// Adds up the exports in a sketch with the capacity of `template`, which is empty. A merge costs
/// the size of both its sides, so sums of equally many sources are merged, as in a merge sort.
pub(super) fn sum_in_pairs(
    template: &Sketch,
    exports: &[MergeSource],
    now_ms: i64,
    memory: &mut Reservation,
) -> Result<Sketch> {
    let base_bytes = memory.amount();
    // Each entry is a number of sources and their sum.
    let mut sums = Vec::<(usize, Sketch)>::new();
    each_export(exports, |export| {
        let target_bytes = sums.iter().map(|(_, sum)| footprint(sum)).sum::<usize>();
        let imported = import(export, now_ms, target_bytes.max(1), memory, base_bytes)?;
        template.check_merge(&imported)?;
        let (mut sources, mut sum) = (1, template.empty_sum_of(&imported)?);
        memory.grow(sum.merge_growth_bound(&imported))?;
        sum.merge(&imported)?;
        drop(imported);
        while let Some((earlier_sources, mut earlier)) = sums.pop_if(|(count, _)| *count == sources)
        {
            earlier.merge(&sum)?;
            (sources, sum) = (sources + earlier_sources, earlier);
        }
        sums.push((sources, sum));
        Ok(())
    })?;
    let (_, mut sum) = sums.pop().ok_or_else(|| Code::Internal.because("a merge made nothing"))?;
    while let Some((_, mut earlier)) = sums.pop() {
        earlier.merge(&sum)?;
        sum = earlier;
    }
    Ok(sum)
}
