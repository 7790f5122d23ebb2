//! The options that hold for all the records of an input, whatever their format.

use std::fmt;
use std::sync::Arc;

use regex::Regex;

use super::count::{CountOptions, FeedCount};
use crate::ingest::diagnostics::{Error, diagnostic};
use crate::ingest::values::{DecimalMark, Direction, Marks, TimeStyle};

#[derive(Debug, Clone, Default)]
pub(crate) struct RecordOptions {
    pub(crate) direction: Direction,
    pub(crate) count: CountOptions,
    /// The counts of a feed, each with its sketch. They replace `count`.
    pub(crate) feed_counts: Option<Arc<[FeedCount]>>,
    pub(crate) reserver: Option<MemoryReserver>,
    pub(crate) skip_missing: bool,
    pub(crate) skip_invalid: bool,
    pub(crate) pattern: Option<Arc<Regex>>,
    /// The names of a table that has no header.
    pub(crate) columns: Option<Vec<String>>,
    /// The field of a JSON record that holds the real record, as a line.
    pub(crate) unwrap: Option<String>,
    /// The line or index at which an earlier run stopped. Errors before it are not reported again.
    pub(crate) start: usize,
    /// Whether a record must have the named time. For a line of a file, the time of arrival
    /// would be a wrong default.
    pub(crate) needs_time: bool,
    /// Whether the events' times are of no use, so that a time is read only if it is named.
    pub(crate) ignores_default_time: bool,
    pub(crate) delimiter: Option<u8>,
    pub(crate) decimal: Option<DecimalMark>,
    pub(crate) time_style: TimeStyle,
    /// Whether entry objects are rejected, as they are in the list of items of a query.
    pub(crate) bare_items_only: bool,
}

impl RecordOptions {
    /// Whether the input is records of the user's own shape.
    pub(crate) fn names_fields(&self) -> bool {
        self.feed_counts.is_some()
            || self.count.names_fields()
            || self.pattern.is_some()
            || self.columns.is_some()
            || self.unwrap.is_some()
    }

    pub(crate) fn counts(&self) -> impl Iterator<Item = &CountOptions> {
        let of_feed = self.feed_counts.iter().flat_map(|all| all.iter()).map(|it| &it.count);
        of_feed.chain(self.feed_counts.is_none().then_some(&self.count))
    }

    /// How to read numbers in text. A table has a default of its own.
    pub(crate) fn marks(&self) -> Marks {
        self.decimal.map_or(Marks::PointIfPlain, Marks::Given)
    }

    /// Rejects options that are each valid, but do not fit together. Call it once all are set.
    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.time_style.zone.is_some() && self.time_style.offset.is_some() {
            return Err(Error::invalid(diagnostic!("give `time_zone` or `utc_offset`, not both")));
        }
        let mut conditions = self.counts().flat_map(|count| &count.conditions);
        conditions.try_for_each(|it| it.test(self.marks(), &self.time_style).map(drop))
    }

    /// Whether a field that the format cannot have counts as missing, and not as an error in the
    /// options. The other counts of a feed then still work.
    pub(crate) fn is_lenient(&self) -> bool {
        self.feed_counts.is_some() && self.skip_invalid
    }

    /// How many regular expressions may run on each record.
    pub(crate) fn expression_count(&self) -> usize {
        let in_conditions = self
            .counts()
            .flat_map(|count| &count.conditions)
            .filter(|it| it.has_expression())
            .count();
        usize::from(self.pattern.is_some()) + in_conditions
    }
}

/// Reserves more bytes of memory, or returns false. A feed's record can make many events, so a
/// bound worked out before decoding would be too large to be useful.
#[derive(Clone)]
pub(crate) struct MemoryReserver(pub(crate) Arc<dyn Fn(usize) -> bool + Send + Sync>);

impl fmt::Debug for MemoryReserver {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("MemoryReserver")
    }
}
