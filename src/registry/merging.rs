//! Adds up the exports of a merge.

use bytes::Bytes;

use super::contents::footprint;
use crate::error::{Code, Error, Result};
use crate::limits::Reservation;
use crate::sketch::Sketch;

/// Each export, with the name of its source if it has one.
pub(super) type Exports = [(Option<String>, Bytes)];

pub(super) fn bytes_of(exports: &Exports) -> usize {
    exports.iter().map(|(_, export)| export.len()).sum()
}

/// Imports an export, with room to merge it into sketches of `beside` bytes. `memory` had `held`
/// before the merge began.
pub(super) fn import(
    export: &[u8],
    now_ms: i64,
    beside: usize,
    memory: &mut Reservation,
    held: usize,
) -> Result<Sketch> {
    // The inputs, their union, and at last the result and its record.
    let both = beside.saturating_add(Sketch::import_bound(export)?);
    memory.resize(held.saturating_add(both.saturating_mul(if beside == 0 { 2 } else { 3 })))?;
    let imported = Sketch::import(export)?;
    imported.check_clock(now_ms)?;
    Ok(imported)
}

pub(super) fn each_export(
    exports: &Exports,
    mut each: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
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
pub(super) fn merge_in_turn(
    target: Option<&Sketch>,
    exports: &Exports,
    now_ms: i64,
    memory: &mut Reservation,
) -> Result<Sketch> {
    let (held, mut merged) = (memory.amount(), None::<Sketch>);
    each_export(exports, |export| {
        let imported =
            import(export, now_ms, merged.as_ref().or(target).map_or(0, footprint), memory, held)?;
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

/// Adds up the exports in a sketch with the capacity of `like`, which is empty. A merge costs the
/// size of both its sides, so sums of equally many sources are merged, as in a merge sort.
pub(super) fn sum_in_pairs(
    like: &Sketch,
    exports: &Exports,
    now_ms: i64,
    memory: &mut Reservation,
) -> Result<Sketch> {
    let (held, mut sums) = (memory.amount(), Vec::<(usize, Sketch)>::new());
    each_export(exports, |export| {
        let beside = sums.iter().map(|(_, sum)| footprint(sum)).sum::<usize>();
        let imported = import(export, now_ms, beside.max(1), memory, held)?;
        like.check_merge(&imported)?;
        let (mut sources, mut sum) = (1, like.empty_sum_of(&imported)?);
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
