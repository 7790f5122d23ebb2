//! The items that rose most from one range of a window to the next.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::answer::highest;
use super::question::Question;
use super::tally::Signed;
use super::view::View;
use crate::sketch::algorithm::Estimate;
use crate::sketch::error::Error;
use crate::sketch::spec::Period;
use crate::sketch::state::{PaneRange, Range, Sketch, Window, timestamp};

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

/// The items that rose, against the preceding range of the same length.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Trending {
    /// The largest rise first.
    pub items: Vec<TrendRow>,
    /// The start of the range, and the end of the one before.
    #[cfg_attr(feature = "server", schema(value_type = String, format = DateTime))]
    pub from: Timestamp,
    /// The end of the range, exclusive.
    #[cfg_attr(feature = "server", schema(value_type = String, format = DateTime))]
    pub to: Timestamp,
    /// The start of the range before.
    #[cfg_attr(feature = "server", schema(value_type = String, format = DateTime))]
    pub previous_from: Timestamp,
    /// No change's interval is wider.
    pub max_error: u64,
    /// Whether `max_error` is 0.
    pub exact: bool,
    /// Where bounds are only probable: the chance that one item's hold.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg_attr(feature = "server", schema(minimum = 0, maximum = 1))]
    pub confidence: Option<f64>,
}

impl Sketch {
    /// The `k` items that rose most. A range's `last` is that many whole panes, ending
    /// with the present one; the default is half of the span.
    pub fn trending(&self, k: usize, range: Range, now_ms: i64) -> Result<Trending, Error> {
        Question::top(k).check()?;
        range.check()?;
        let window = self.window("trending needs")?;
        let (earlier, later) = adjacent_ranges(window, range, now_ms)?;
        let [before, after] = [&earlier, &later].map(|p| View::of_panes(window, p, self));
        let (previous, current) = (before.tally(), after.tally());

        let rows = current
            .rows()
            .map(|(item, sum)| (item, (sum.stopped(false), previous.get(item).stopped(false))));
        let change = |(now, then): &(Estimate, Estimate)| now.count - then.count;
        let risen = highest(rows.filter(|(_, pair)| change(pair) > 0), k, change, |_| {});
        let items = risen.into_iter().map(|(item, (now, then))| {
            let Signed { count, lower, upper } = Signed::of(now).plus(Signed::of(then).negated());
            let item = String::from_utf8_lossy(item).into_owned();
            TrendRow { item, change: count, lower, upper, current: now.count, previous: then.count }
        });
        let max_error = before.overview.max_error + after.overview.max_error;
        Ok(Trending {
            items: items.collect(),
            from: timestamp(later.start * window.step_ms()),
            to: timestamp(later.end * window.step_ms()),
            previous_from: timestamp(earlier.start * window.step_ms()),
            max_error,
            exact: max_error == 0,
            confidence: after.overview.failure_chance.map(|chance| 1.0 - 2.0 * chance),
        })
    }
}

fn adjacent_ranges(
    window: &Window,
    range: Range,
    now_ms: i64,
) -> Result<(PaneRange, PaneRange), Error> {
    let span = window.span(now_ms);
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
