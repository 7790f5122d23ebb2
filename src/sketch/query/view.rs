//! Some parts of one sketch, taken as one.

use std::sync::Arc;

use super::answer::{List, Overview};
use super::pane_sums::{NetTally, PaneSums, Pass};
use super::tally::Signed;
use super::workspace::Workspace;
use crate::sketch::algorithm::{Estimate, Summary};
use crate::sketch::batch::MAX_TOTAL;
use crate::sketch::error::Error;
use crate::sketch::state::{Forgotten, Pane, PaneRange, Part, Parts, Range, Sketch, Window};
use crate::sketch::table::Item;

/// Fewer rows than this are added up in a few milliseconds, so their sum is not kept.
const LEAST_CACHED_ROWS: usize = 100_000;
/// The present pane and the one before it still get events, so a kept sum leaves them out.
const OPEN_PANES: usize = 2;
/// A kept sum is used while at most this many panes have to be added to it.
const MOST_PANES_BEYOND_CACHE: usize = 16;
/// One for the whole span, and one for a shorter range.
const CACHED_SUMS: usize = 2;

pub(crate) struct View<'a> {
    pub parts: Vec<&'a Part>,
    /// The panes of those parts; empty without a window.
    panes: &'a [Pane],
    /// Weight that merged windows had forgotten, any of which may belong here.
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

    fn stop(&self, sum: Signed) -> Estimate {
        let Forgotten { inserted, deleted, .. } = self.missing;
        sum.plus(Signed { count: 0, lower: -(deleted as i64), upper: inserted as i64 })
            .stopped(self.unbiased)
    }

    /// It takes one summary at a time, which then stays in the processor's cache.
    pub fn estimates(&self, items: &[Item<'_>]) -> impl Iterator<Item = Estimate> + use<'_, 'a> {
        let mut sums = vec![Signed::default(); items.len()];
        for part in &self.parts {
            for (sum, &item) in sums.iter_mut().zip(items) {
                *sum = sum.plus(Signed::of(part.main.estimate(item)));
            }
            let Some(deletes) = &part.deletes else { continue };
            for (sum, &item) in sums.iter_mut().zip(items) {
                *sum = sum.plus(Signed::of(deletes.estimate(item)).negated());
            }
        }
        sums.into_iter().map(|sum| self.stop(sum))
    }

    /// Offers the list every item that some part tracks among its inserts.
    pub fn fill(&self, list: &mut List, workspace: &mut Workspace<'_>) -> Result<(), Error> {
        if let [Part { main, deletes: None, .. }] = self.parts[..]
            && self.missing == Forgotten::default()
        {
            workspace.reserve(main.rows_bytes())?;
            return main.with_rows(|rows| list.offer(rows, workspace));
        }
        if let Some(older) = self.older_panes(workspace)? {
            let newer = &self.parts[older.panes()..];
            workspace.reserve(NetTally::memory_bound(newer))?;
            let newer = NetTally::of(newer, Pass::ONLY);
            let rows = older.tally.rows_with(&newer);
            return list.offer(rows.map(|(item, sum)| (item, self.stop(sum))), workspace);
        }
        for pass in passes(&self.parts, workspace)? {
            let sum = NetTally::of(&self.parts, pass);
            list.offer(sum.rows.rows().map(|(item, sum)| (item, self.stop(sum))), workspace)?;
        }
        Ok(())
    }

    /// The sum of all but the newest panes, from the cache or put into it, if that is worthwhile.
    fn older_panes(&self, workspace: &mut Workspace<'_>) -> Result<Option<Arc<PaneSums>>, Error> {
        let (Some(cache), panes) = (&workspace.cache, self.panes) else { return Ok(None) };
        let fewest = panes.len().saturating_sub(MOST_PANES_BEYOND_CACHE).max(1);
        let is_usable =
            |sums: &&Arc<PaneSums>| sums.panes() >= fewest && sums.unchanged(panes) == sums.panes();
        if let Some(sums) = cache.iter().find(is_usable) {
            return Ok(Some(sums.clone()));
        }
        // Where events came late enough to spoil a kept sum, they will again.
        let spoiled_at = cache.iter().map(|sums| (sums.unchanged(panes), sums.panes()));
        let spoiled_at = spoiled_at.filter(|&(unchanged, all)| (fewest..all).contains(&unchanged));
        let closed = spoiled_at
            .map(|(unchanged, _)| unchanged)
            .fold(panes.len().saturating_sub(OPEN_PANES), usize::min);
        let parts = &self.parts[..closed];
        let (rows, bytes) =
            (parts.iter().map(|part| part.main.tracked()), NetTally::memory_bound(parts));
        if rows.sum::<usize>() < LEAST_CACHED_ROWS || bytes > workspace.most_tally_bytes {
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

/// The passes in which to add up these parts, with the memory for one of them reserved.
pub(super) fn passes(
    parts: &[&Part],
    workspace: &mut Workspace<'_>,
) -> Result<impl Iterator<Item = Pass> + use<>, Error> {
    let bytes = NetTally::memory_bound(parts);
    let of = bytes.div_ceil(workspace.most_tally_bytes.max(1)).max(1);
    workspace.reserve(bytes / of)?;
    Ok((0..of).map(move |number| Pass { number, of }))
}

impl Sketch {
    /// Everything that has not expired.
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
