//! The items that rose or fell most from one range of a window to the next.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::answer::highest;
use super::item_sums::SignedEstimate;
use super::pane_sums::NetSums;
use super::question::Question;
use super::view::{View, passes};
use super::workspace::Workspace;
use crate::sketch::algorithm::{Estimate, Summary};
use crate::sketch::error::Error;
use crate::sketch::named::named;
use crate::sketch::spec::Period;
use crate::sketch::state::{Pane, PaneRange, Part, Range, Sketch, Window, timestamp};
use crate::sketch::table::Item;

/// One item, with `lower <= true change <= upper`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct TrendRow {
    /// The item.
    pub item: String,
    /// `current` less `previous`.
    pub change: i64,
    /// The least that the change can be.
    pub lower: i64,
    /// The most that the change can be.
    pub upper: i64,
    /// Its estimated count in the range.
    pub current: i64,
    /// Its estimated count in the range before.
    pub previous: i64,
}

/// The items that rose or fell, against the preceding range of the same length.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Trending {
    /// The largest change first.
    pub items: Vec<TrendRow>,
    /// The start of the range. The one before ends here, unless `previous_to` is given.
    #[cfg_attr(feature = "server", schema(value_type = String, format = DateTime))]
    pub from: Timestamp,
    /// The end of the range, exclusive.
    #[cfg_attr(feature = "server", schema(value_type = String, format = DateTime))]
    pub to: Timestamp,
    /// The start of the range before.
    #[cfg_attr(feature = "server", schema(value_type = String, format = DateTime))]
    pub previous_from: Timestamp,
    /// The end of the previous range, if that was shortened to match a range that is not over yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(value_type = Option<String>, format = DateTime))]
    pub previous_to: Option<Timestamp>,
    /// No change's interval is wider.
    pub max_error: u64,
    /// Whether `max_error` is 0.
    pub exact: bool,
    /// Where bounds are only probable: the probability that one item's bounds hold.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(minimum = 0, maximum = 1))]
    pub confidence: Option<f64>,
}

/// Which changes a trend lists.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Trend {
    /// The largest rises.
    #[default]
    Up,
    /// The largest falls.
    Down,
}

named!(Trend, "direction", Up => "up", Down => "down");

/// The pane in which the earlier range is cut off, to match a later range that is not over yet.
/// Only events before the cut should count, but a pane does not record which those are.
struct CutPane<'a> {
    part: &'a Part,
    /// The share of the time from the pane's start to its newest event that lies before the cut.
    share: f64,
}

impl CutPane<'_> {
    fn get(&self, item: Item<'_>) -> SignedEstimate {
        let inserts = self.part.main.estimate(item);
        let deletes = self.part.deletes.as_ref().map(|it| it.estimate(item)).unwrap_or_default();
        let count = ((inserts.count - deletes.count) as f64 * self.share).round() as i64;
        let (lower, upper) = (-(deletes.upper as i64), inserts.upper as i64);
        SignedEstimate { count: count.clamp(lower, upper), lower, upper }
    }

    fn max_error(&self) -> u64 {
        let highest = |summary: &Summary| {
            summary.with_rows(|rows| rows.map(|(_, it)| it.upper).fold(summary.gate(), u64::max))
        };
        self.part.summaries().map(highest).sum()
    }
}

impl Sketch {
    /// The `k` items that rose most. A range's `last` is rounded up to whole panes, ending with the
    /// current one; the default is half of the span. The current pane is not over yet, so the
    /// earlier range is shortened by the same amount.
    pub fn trending(&self, k: usize, range: Range, now_ms: i64) -> Result<Trending, Error> {
        self.trend(k, Trend::Up, range, now_ms)
    }

    /// Like [`Self::trending`], but `direction` chooses between the largest rises and the largest
    /// falls.
    pub fn trend(
        &self,
        k: usize,
        direction: Trend,
        range: Range,
        now_ms: i64,
    ) -> Result<Trending, Error> {
        self.trend_in(&mut Workspace::unlimited(), k, direction, range, now_ms)
    }

    pub(crate) fn trend_in(
        &self,
        workspace: &mut Workspace<'_>,
        k: usize,
        direction: Trend,
        range: Range,
        now_ms: i64,
    ) -> Result<Trending, Error> {
        Question::top(k).check()?;
        range.check()?;
        let window = self.window("trending needs")?;
        let (earlier, later) = adjacent_ranges(window, range, now_ms)?;
        let (whole, cut, cut_ms) = shorten_earlier_range(window, &earlier, &later, now_ms);
        let [before, after] = [&whole, &later].map(|it| View::of_panes(window, it, self, now_ms));

        let sign = if direction == Trend::Up { 1 } else { -1 };
        let mut items = Vec::new();
        for pass in passes(&[&before.parts[..], &after.parts].concat(), workspace)? {
            let [previous, current] = [&before, &after].map(|view| NetSums::of(&view.parts, pass));
            let counts = |item| {
                let in_cut = cut.as_ref().map(|pane| pane.get(item)).unwrap_or_default();
                let now = current.get(item).clamped(false);
                let then = previous.get(item).plus(in_cut).clamped(false);
                (item, (now, then))
            };
            let size = |(now, then): &(Estimate, Estimate)| sign * (now.count - then.count);
            let mut offer = |candidates: &mut dyn Iterator<Item = _>| {
                let changed = candidates.map(counts).filter(|(_, pair)| size(pair) > 0);
                let largest = highest(changed, k, size, |_| {}, workspace)?;
                items.extend(
                    largest.into_iter().map(|(item, (now, then))| TrendRow::new(item, now, then)),
                );
                Ok::<_, Error>(())
            };
            let listed = if direction == Trend::Up { &current.rows } else { &previous.rows };
            offer(&mut listed.rows().map(|(item, _)| item))?;
            if let Some(pane) = cut.as_ref().filter(|_| direction == Trend::Down) {
                let is_new =
                    |item: &Item<'_>| pass.takes(*item) && listed.difference(*item).is_none();
                pane.part
                    .main
                    .with_rows(|rows| offer(&mut rows.map(|(item, _)| item).filter(is_new)))?;
            }
            items.sort_unstable_by(|a: &TrendRow, b| {
                (sign * b.change, &a.item).cmp(&(sign * a.change, &b.item))
            });
            items.truncate(k);
        }
        // A view's error is capped at the weight of its own inserts. The cut pane adds inserts, so
        // that cap does not apply.
        let errors = before.parts.iter().flat_map(|part| part.summaries()).map(Summary::max_error);
        let previous_error = match &cut {
            Some(pane) => errors.fold(pane.max_error(), u64::saturating_add),
            None => before.overview.max_error,
        };
        let max_error = previous_error.saturating_add(after.overview.max_error);
        Ok(Trending {
            items,
            from: timestamp(window.start_ms(later.start)),
            to: timestamp(window.start_ms(later.end)),
            previous_from: timestamp(window.start_ms(earlier.start)),
            previous_to: cut_ms.map(timestamp),
            max_error,
            exact: max_error == 0,
            confidence: after.overview.failure_chance.map(|chance| 1.0 - 2.0 * chance),
        })
    }
}

impl TrendRow {
    fn new(item: &[u8], now: Estimate, then: Estimate) -> Self {
        let SignedEstimate { count, lower, upper } =
            SignedEstimate::of(now).plus(SignedEstimate::of(then).negated());
        let item = String::from_utf8_lossy(item).into_owned();
        Self { item, change: count, lower, upper, current: now.count, previous: then.count }
    }
}

/// Shortens the earlier range to the length of time that has passed in the later one. Returns the
/// panes that count in full, the pane that counts in part, and the time of the cut if it leaves any
/// event out.
fn shorten_earlier_range<'a>(
    window: &'a Window,
    earlier: &PaneRange,
    later: &PaneRange,
    now_ms: i64,
) -> (PaneRange, Option<CutPane<'a>>, Option<i64>) {
    let step_ms = window.step_ms();
    let newest_ms = |pane: &Pane| {
        window.start_ms(pane.index) + pane.part.newest_offset_ms.min(step_ms as u64 - 1) as i64
    };
    // A producer's clock may be ahead of ours.
    let newest =
        window.panes_in(later).last().filter(|pane| pane.part.newest_offset_ms < step_ms as u64);
    let present_ms = newest.map(newest_ms).into_iter().fold(window.now_ms(now_ms), i64::max);
    let cut_ms = (present_ms + 1 - (later.start - earlier.start) * step_ms)
        .max(window.start_ms(earlier.start));
    let panes = window.panes_in(earlier);
    let Some(first_out) = panes.iter().find(|pane| newest_ms(pane) >= cut_ms) else {
        return (earlier.clone(), None, None);
    };
    let start_ms = window.start_ms(first_out.index);
    let share = (cut_ms - start_ms) as f64 / (newest_ms(first_out) + 1 - start_ms) as f64;
    let cut = (share > 0.0).then_some(CutPane { part: &first_out.part, share });
    (earlier.start..first_out.index, cut, Some(cut_ms))
}

fn adjacent_ranges(
    window: &Window,
    range: Range,
    now_ms: i64,
) -> Result<(PaneRange, PaneRange), Error> {
    let span = window.complete_span(now_ms);
    let half = (span.end - span.start) / 2;
    let later = match (range.last_ms, range.from_ms, range.to_ms) {
        (Some(last), ..) => span.end - ((last - 1) / window.step_ms()).min(half) - 1..span.end,
        (None, None, None) => span.end - half..span.end,
        _ => window.cover(range, now_ms),
    };
    let earlier = later.start - (later.end - later.start)..later.start;
    if earlier.is_empty() || earlier.start < span.start {
        return Err(Error::query(format!(
            "trending compares a range with the one before, and both must be inside the \
             window's span; ask for at most the last {}",
            Period::from_ms(half * window.step_ms())
        )));
    }
    Ok((earlier, later))
}
