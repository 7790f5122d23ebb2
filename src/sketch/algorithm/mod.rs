//! The counting algorithms, behind one interface.
//!
//! Each module imports only those listed below it.
//!
//! - `catalog`: `Algorithm`, which lists them, and `Summary`, which dispatches to each.
//! - `filtered`: the default, which is Filtered Space-Saving with deletes.
//! - `live`: the algorithm whose error follows the current total.
//! - `linear`: Count-Min and Count Sketch.
//! - `space_saving`: SpaceSaving, and its Integrated and Unbiased variants.
//! - `counter`: the counter that `space_saving` and `linear` share.
//! - `summarize`: the trait that every algorithm implements.
//! - `properties`: what an algorithm states about itself, and the sizes of a summary.

mod catalog;
mod counter;
mod filtered;
mod linear;
mod live;
mod properties;
mod space_saving;
mod summarize;

pub use catalog::Algorithm;
pub(crate) use catalog::Summary;
pub(crate) use linear::{MAX_DEPTH, depth_for};
pub(crate) use properties::{CounterRule, Deletes, ErrorBound, Properties, Shape};
pub(crate) use space_saving::SpaceSaving;
pub(crate) use summarize::{Deletion, Estimate, Events, Summarize};
