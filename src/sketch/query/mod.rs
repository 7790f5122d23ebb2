//! Every read. `view` takes the parts of one sketch as one, `digest` adds up several sketches,
//! and both end in `answer`, the one place that ranks rows and says which are guaranteed.

mod answer;
mod coverage;
mod digest;
mod history;
mod item_sums;
mod pane_sums;
mod question;
mod read;
mod stats;
mod summary_sum;
mod trending;
mod view;
mod warnings;
mod workspace;

pub(crate) use answer::row_bytes;
pub use answer::{Answer, Row};
pub use digest::Digest;
pub(crate) use history::Steps;
pub use history::{History, Point, Series};
pub(crate) use pane_sums::PaneSums;
pub use question::{Mode, Question, Rank, Threshold};
pub use stats::Stats;
pub use trending::{Trend, TrendRow, Trending};
pub(crate) use warnings::{Warning, Warnings};
pub(crate) use workspace::Workspace;
