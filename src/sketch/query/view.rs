//! Reads several parts of one sketch as if they were one.

use std::sync::Arc;

use super::answer::{Overview, RankedList};
use super::item_sums::SignedEstimate;
use super::pane_sums::{NetSums, PaneSums, Pass};
use super::workspace::Workspace;
use crate::sketch::algorithm::{Estimate, Summary};
use crate::sketch::batch::MAX_TOTAL;
use crate::sketch::error::Error;
use crate::sketch::state::{Forgotten, Pane, PaneRange, Part, Parts, Range, Sketch, Window};
use crate::sketch::table::Item;

/// Fewer rows than this are added up in a few milliseconds, so their sum is not cached.
const MIN_CACHED_ROWS: usize = 100_000;
/// The current pane and the one before it still get events, so a cached sum leaves them out.
const OPEN_PANES: usize = 2;
/// A cached sum is used while at most this many panes have to be added to it.
const MAX_PANES_BEYOND_CACHE: usize = 16;
/// One sum is cached for the whole span, and one for a shorter range.
const CACHED_SUMS: usize = 2;

pub(crate) struct View<'a> {
    pub parts: Vec<&'a Part>,
    /// The panes of those parts; empty without a window.
    panes: &'a [Pane],
    /// Weight that merged windows had forgotten, any of which may belong in this range.
    pub missing: Forgotten,
    pub overview: Overview,
    unbiased: bool,
}

impl<'a> View<'a> {
    fn new(parts: Vec<&'a Part>, sketch: &Sketch, now_ms: i64) -> Self {
        let sum = |of: fn(&Part) -> u64| parts.iter().map(|part| of(part)).sum::<u64>();
        let inserted = sum(|part| part.inserted);
        let overview = Overview {
            weight: inserted,
            total: inserted.saturating_sub(sum(|part| part.deleted - part.excess_deletes)),
            max_error: sum(|part| part.summaries().map(Summary::max_error).sum()).min(inserted),
            gate: sum(|part| part.main.gate()),
            failure_chance: sketch.shape.failure_chance(),
            covered_ms: None,
            warnings: sketch.warning_set(now_ms),
        };
        let unbiased = sketch.shape.properties.is_unbiased;
        Self { parts, panes: &[], missing: Forgotten::default(), overview, unbiased }
    }

    pub fn of_panes(window: &'a Window, range: &PaneRange, sketch: &Sketch, now_ms: i64) -> Self {
        let panes = window.panes_in(range);
        let mut view = Self::new(panes.iter().map(|pane| &*pane.part).collect(), sketch, now_ms);
        view.panes = panes;
        view.overview.covered_ms = Some((window.start_ms(range.start), window.start_ms(range.end)));
        if let Some(mut missing) = window.missing_from(range) {
            let overview = &mut view.overview;
            missing.inserted = missing.inserted.min(MAX_TOTAL - overview.weight);
            missing.deleted = missing
                .deleted
                .min(MAX_TOTAL - view.parts.iter().map(|it| it.deleted).sum::<u64>());
            overview.weight += missing.inserted;
            overview.gate += missing.inserted;
            overview.max_error =
                (overview.max_error + missing.inserted + missing.deleted).min(overview.weight);
            view.missing = missing;
        }
        view
    }

    /// Widens a sum by the missing weight, and clamps it at zero.
    fn finish(&self, sum: SignedEstimate) -> Estimate {
        let Forgotten { inserted, deleted, .. } = self.missing;
        sum.plus(SignedEstimate { count: 0, lower: -(deleted as i64), upper: inserted as i64 })
            .clamped(self.unbiased)
    }

    /// Each item's estimate. It reads one summary at a time, so that the summary stays in the
    /// processor's cache.
    pub fn estimates(&self, items: &[Item<'_>]) -> impl Iterator<Item = Estimate> + use<'_, 'a> {
        let mut sums = vec![SignedEstimate::default(); items.len()];
        for part in &self.parts {
            for (sum, &item) in sums.iter_mut().zip(items) {
                *sum = sum.plus(SignedEstimate::of(part.main.estimate(item)));
            }
            let Some(deletes) = &part.deletes else { continue };
            for (sum, &item) in sums.iter_mut().zip(items) {
                *sum = sum.plus(SignedEstimate::of(deletes.estimate(item)).negated());
            }
        }
        sums.into_iter().map(|sum| self.finish(sum))
    }

    /// Offers every item that some part tracks among its inserts to the list.
    pub fn fill(&self, list: &mut RankedList, workspace: &mut Workspace<'_>) -> Result<(), Error> {
        if let [Part { main, deletes: None, .. }] = self.parts[..]
            && self.missing == Forgotten::default()
        {
            workspace.reserve(main.rows_bytes())?;
            return main.with_rows(|rows| list.offer(rows, workspace));
        }
        if let Some(older) = self.older_panes(workspace)? {
            let newer = &self.parts[older.panes()..];
            workspace.reserve(NetSums::memory_bound(newer))?;
            let newer = NetSums::of(newer, Pass::ONLY);
            let rows = older.sums.rows_with(&newer);
            return list.offer(rows.map(|(item, sum)| (item, self.finish(sum))), workspace);
        }
        for pass in passes(&self.parts, workspace)? {
            let sum = NetSums::of(&self.parts, pass);
            list.offer(sum.rows.rows().map(|(item, sum)| (item, self.finish(sum))), workspace)?;
        }
        Ok(())
    }

    /// The sum of all but the newest panes, which is taken from the cache or added to it. It is
    /// `None` if caching is not worthwhile.
    fn older_panes(&self, workspace: &mut Workspace<'_>) -> Result<Option<Arc<PaneSums>>, Error> {
        let (Some(cache), panes) = (&workspace.cache, self.panes) else { return Ok(None) };
        let fewest = panes.len().saturating_sub(MAX_PANES_BEYOND_CACHE).max(1);
        let is_usable =
            |sums: &&Arc<PaneSums>| sums.panes() >= fewest && sums.unchanged(panes) == sums.panes();
        if let Some(sums) = cache.iter().find(is_usable) {
            return Ok(Some(sums.clone()));
        }
        // If late events have invalidated a cached sum, more are likely to come. So the new sum
        // ends before the first pane that changed.
        let stale_from = cache.iter().map(|sums| (sums.unchanged(panes), sums.panes()));
        let stale_from = stale_from.filter(|&(unchanged, all)| (fewest..all).contains(&unchanged));
        let closed = stale_from
            .map(|(unchanged, _)| unchanged)
            .fold(panes.len().saturating_sub(OPEN_PANES), usize::min);
        let parts = &self.parts[..closed];
        let rows = parts.iter().map(|part| part.main.tracked());
        let bytes = NetSums::memory_bound(parts);
        if rows.sum::<usize>() < MIN_CACHED_ROWS || bytes > workspace.max_sum_bytes {
            return Ok(None);
        }
        workspace.reserve(bytes)?;
        let sums = Arc::new(PaneSums::of(&panes[..closed]));
        if let Some(cache) = &mut workspace.cache {
            cache.insert(0, sums.clone());
            cache.truncate(CACHED_SUMS);
        }
        Ok(Some(sums))
    }
}

/// Splits the sum of these parts into passes that each fit in memory, and reserves the memory for
/// one pass.
pub(super) fn passes(
    parts: &[&Part],
    workspace: &mut Workspace<'_>,
) -> Result<impl Iterator<Item = Pass> + use<>, Error> {
    let bytes = NetSums::memory_bound(parts);
    let of = bytes.div_ceil(workspace.max_sum_bytes.max(1)).max(1);
    workspace.reserve(bytes / of)?;
    Ok((0..of).map(move |number| Pass { number, of }))
}

impl Sketch {
    /// A view of everything that has not expired.
    pub(crate) fn whole_view(&self, now_ms: i64) -> View<'_> {
        match &self.parts {
            Parts::Plain(part) => View::new(vec![part], self, now_ms),
            Parts::Windowed(window) => {
                View::of_panes(window, &window.cover(Range::default(), now_ms), self, now_ms)
            }
        }
    }

    pub(crate) fn view(&self, range: Range, now_ms: i64) -> Result<View<'_>, Error> {
        if range == Range::default() {
            return Ok(self.whole_view(now_ms));
        }
        range.check()?;
        let window = self.window("last, from and to need")?;
        Ok(View::of_panes(window, &window.cover(range, now_ms), self, now_ms))
    }

    pub(crate) fn window(&self, who_needs: &str) -> Result<&Window, Error> {
        match &self.parts {
            Parts::Windowed(window) => Ok(window),
            Parts::Plain(_) => Err(Error::query(format!(
                "{who_needs} a sketch with a window; create one whose spec has `window`"
            ))),
        }
    }
}
