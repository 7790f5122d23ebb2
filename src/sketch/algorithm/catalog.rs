//! The list of algorithms, and the dispatch to each. A new algorithm is a file beside this one,
//! which implements [`Summarize`] and states its [`Properties`], and a row at the end of
//! `algorithms!`.

use serde::{Deserialize, Serialize};

use super::filtered::{self, Filtered};
use super::linear::{self, Linear};
use super::live::{self, Live};
use super::properties::{Properties, Shape};
use super::space_saving::{self, SpaceSaving};
use super::summarize::{Deletion, Estimate, Events, Summarize, Updated};
use crate::proto::SummaryState;
use crate::sketch::error::Error;
use crate::sketch::format::StoredFormat;
use crate::sketch::named::named;
use crate::sketch::table::Item;
use crate::sketch::table::stored::{Bulk, Sink, StoredSummary};

/// Declares [`Algorithm`], and [`Summary`] with a variant for each.
macro_rules! algorithms {
    ($($(#[$doc:meta])* $variant:ident $name:literal $type:ident $properties:path,)+) => {
        /// How a sketch counts.
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
        #[serde(rename_all = "kebab-case")]
        #[non_exhaustive]
        pub enum Algorithm {
            $($(#[$doc])* $variant,)+
        }

        named!(Algorithm, "algorithm", $($variant => $name),+);

        impl Algorithm {
            pub(crate) fn properties(self) -> &'static Properties {
                match self { $(Self::$variant => &$properties,)+ }
            }
        }

        /// A summary of any algorithm. [`Summarize`] documents the methods.
        #[derive(Debug, Clone)]
        pub(crate) enum Summary {
            $($variant($type),)+
        }

        impl Summary {
            pub fn new(algorithm: Algorithm, shape: &Shape) -> Self {
                match algorithm { $(Algorithm::$variant => Self::$variant($type::new(shape)),)+ }
            }

            pub fn algorithm(&self) -> Algorithm {
                match self { $(Self::$variant(_) => Algorithm::$variant,)+ }
            }

            /// The caller has checked that the algorithms are the same.
            pub fn merge(&mut self, other: &Self) {
                match (self, other) {
                    $((Self::$variant(ours), Self::$variant(theirs)) => ours.merge(theirs),)+
                    _ => unreachable!("summaries of different algorithms"),
                }
            }
        }

        /// Calls a method of [`Summarize`] on whichever summary this is.
        macro_rules! each {
            ($summary:expr, $inner:ident => $call:expr) => {
                match $summary { $(Summary::$variant($inner) => $call,)+ }
            };
        }
    };
}

algorithms! {
    /// Integrated SpaceSaving± behind a filter of ceilings: the fastest and most accurate.
    #[default]
    Filtered "filtered" Filtered filtered::FILTERED,
    /// Integrated SpaceSaving±.
    Integrated "integrated" SpaceSaving space_saving::INTEGRATED,
    /// Double SpaceSaving±: one summary of inserts and one of deletes.
    Double "double" SpaceSaving space_saving::DOUBLE,
    /// Two Unbiased SpaceSaving summaries. Counts are unbiased, bounds only probable.
    UnbiasedDouble "unbiased-double" SpaceSaving space_saving::UNBIASED_DOUBLE,
    /// SpaceSaving, for inserts only.
    SpaceSaving "space-saving" SpaceSaving space_saving::SPACE_SAVING,
    /// Count-Min with a set of candidates. Bounds are only probable.
    CountMin "count-min" Linear linear::COUNT_MIN,
    /// Count Sketch with a set of candidates. Bounds are only probable.
    CountSketch "count-sketch" Linear linear::COUNT_SKETCH,
    /// For things that open and close: the error follows what is open now, and does not grow
    /// with age. Every delete must match an earlier insert.
    Live "live" Live live::LIVE,
}

impl Algorithm {
    /// The names of the algorithms that pass a test, written as `a, b or c` for a message.
    pub(crate) fn names_where(test: impl Fn(&Properties) -> bool) -> String {
        let passing = Self::ALL.iter().filter(|algorithm| test(algorithm.properties()));
        let names: Vec<_> = passing.map(|algorithm| algorithm.name()).collect();
        match names.split_last() {
            Some((last, others @ [_, ..])) => format!("{} or {last}", others.join(", ")),
            _ => names.concat(),
        }
    }
}

pub(crate) type Rows<'r, 'a> = &'r mut dyn Iterator<Item = (Item<'a>, Estimate)>;

impl Summary {
    #[inline(always)]
    pub fn insert(&mut self, item: Item<'_>, weight: u64, rules: StoredFormat) {
        each!(self, summary => summary.insert(item, weight, rules));
    }

    pub fn insert_each(&mut self, text: &[u8], start: usize, ends: &[u32], rules: StoredFormat) {
        each!(self, summary => summary.insert_each(text, start, ends, rules));
    }

    pub fn update_chunk(&mut self, events: Events<'_>, total: u64, rules: StoredFormat) -> Updated {
        each!(self, summary => summary.update_chunk(events, total, rules))
    }

    #[inline(always)]
    pub fn delete(&mut self, item: Item<'_>, weight: u64, rules: StoredFormat) -> Option<Deletion> {
        each!(self, summary => summary.delete(item, weight, rules))
    }

    pub fn shrink(&mut self, shape: &Shape) {
        each!(self, summary => summary.shrink(shape));
    }

    pub fn tracked(&self) -> usize {
        each!(self, summary => summary.table().len())
    }

    /// Calls `read` with an iterator over the tracked items.
    pub fn with_rows<'a, T>(&'a self, read: impl FnOnce(Rows<'_, 'a>) -> T) -> T {
        each!(self, summary => read(&mut summary.rows()))
    }

    /// Faster than [`Self::with_rows`], as `visit` is compiled into each algorithm's loop.
    pub fn for_each_row(&self, mut visit: impl FnMut(Item<'_>, Estimate)) {
        each!(self, summary => summary.rows().for_each(|(item, estimate)| visit(item, estimate)));
    }

    pub fn estimate(&self, item: Item<'_>) -> Estimate {
        each!(self, summary => summary.estimate(item))
    }

    pub fn gate(&self) -> u64 {
        each!(self, summary => summary.gate())
    }

    pub fn max_error(&self) -> u64 {
        each!(self, summary => summary.max_error())
    }

    pub fn promised_error(&self) -> u64 {
        each!(self, summary => summary.promised_error())
    }

    pub fn harmless_deletes(&self) -> u64 {
        each!(self, summary => summary.harmless_deletes())
    }

    pub fn has_residue(&self) -> bool {
        each!(self, summary => summary.has_residue())
    }

    pub fn memory_bytes(&self) -> usize {
        each!(self, summary => summary.memory_bytes())
    }

    pub fn growth_bound(&self, items: usize, long_bytes: usize) -> usize {
        each!(self, summary => summary.growth_bound(items, long_bytes))
    }

    pub fn rows_bytes(&self) -> usize {
        each!(self, summary => summary.rows_bytes())
    }

    pub fn is_tracked(&self, item: Item<'_>) -> bool {
        each!(self, summary => summary.table().find(item).is_some())
    }

    /// The total length of the tracked items that are too long to be held inline.
    pub fn text_bytes(&self) -> usize {
        each!(self, summary => summary.table().long_text_bytes())
    }

    pub fn format(&self) -> StoredFormat {
        each!(self, summary => summary.format())
    }

    pub fn save_bulk(&self, field: Bulk, sink: &mut impl Sink) {
        each!(self, summary => match field {
            Bulk::Text => summary.table().save_text(sink),
            Bulk::Counters => summary.table().save_counters(sink),
            Bulk::Cells => summary.save_cells(sink),
        });
    }

    pub fn save(&self) -> SummaryState {
        each!(self, summary => summary.save())
    }

    pub fn load(
        &mut self,
        stored: &StoredSummary<'_>,
        inserted: u64,
        deleted: u64,
    ) -> Result<(), Error> {
        each!(self, summary => summary.load(stored, inserted, deleted))
    }
}
