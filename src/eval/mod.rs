//! Runs the algorithms over one stream at a range of sizes, as the paper's evaluation does.

mod contender;
mod plot;
mod trial;
mod workload;

pub(crate) use contender::{Contender, Unit};
pub(crate) use plot::{Measure, plot};
pub(crate) use trial::{Outcome, Trial};
pub(crate) use workload::{Workload, ZipfSettings};
