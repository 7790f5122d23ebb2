//! The algorithms, windows, sizing and merging. No I/O, no clock, no async.
//!
//! Describe a sketch with a [`Spec`], make a [`Sketch`] of it, feed it single
//! events or a [`Batch`], and ask it a [`Question`].

// The map. Each module imports only those below it.
//
// export/     a whole sketch as bytes, and back
// query/      questions and answers: one sketch, sums across sketches, trending, stats
// state/      `Sketch` itself: its parts, its window, and every change to them
// classic     algorithms for study, which the server does not offer
// spec/       what a user asks for: its checks, its defaults, its sizes and its plan
// algorithm/  the table of algorithms, the trait that they implement, and each of them
// table/      items with a value each: the hash table under every algorithm
// processor   instructions that are chosen at run time
// named       the macro that gives an enum its names
// error       the library's one error
// batch       a checked run of events
// format      the number of the stored format
//
// docs/architecture.md has the glossary.

// A few conversions are there for the server alone.
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]

mod algorithm;
mod batch;
pub mod classic;
mod error;
mod export;
mod format;
mod named;
mod processor;
mod query;
mod spec;
mod state;
mod table;

pub use algorithm::Algorithm;
pub(crate) use algorithm::{Deletes, ErrorBound};
pub(crate) use batch::{ARRIVAL, Weights};
pub use batch::{Batch, BatchError, MAX_ITEM_BYTES, MAX_TOTAL};
pub use error::{Error, ErrorKind};
pub(crate) use export::Encoder;
#[cfg(any(test, fuzzing))]
pub(crate) use export::checksum as export_checksum;
pub(crate) use format::{StoredFormat, UnknownFormat};
pub(crate) use processor::accelerated;
pub use query::{
    Answer, Digest, History, Mode, Point, Question, Rank, Row, Series, Stats, Threshold, Trend,
    TrendRow, Trending,
};
pub(crate) use query::{PaneSums, Warning, Warnings, Workspace, row_bytes};
pub use spec::Unit;
pub use spec::{
    Clock, Guarantee, MAX_CAPACITY, MAX_PANES, MetricsSpec, Offset, Period, Plan, Spec, WindowSpec,
    parse_duration_ms,
};
pub use state::{Applied, Load, Range, Sketch};
pub(crate) use table::unzigzag;
#[cfg(feature = "server")]
pub(crate) use {query::Steps, spec::Patch};
