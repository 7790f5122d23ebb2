//! Runs the algorithms over one stream at a range of sizes, as the SpaceSaving± paper does.
//!
//! Each module imports only those listed below it.
//!
//! - `plot`: draws the results as SVG.
//! - `trial`: runs one algorithm at one size, and scores it.
//! - `contender`: the algorithms under comparison, each sized to fit a given space.
//! - `workload`: a stream held in memory, with its exact counts.

mod contender;
mod plot;
mod trial;
mod workload;

pub(crate) use contender::{Contender, SizeUnit};
pub(crate) use plot::{Measure, plot};
pub(crate) use trial::{Trial, TrialResult};
pub(crate) use workload::{Workload, ZipfSettings};
