//! Every read. `view` takes the parts of one sketch as one, `digest` adds up several sketches,
//! and both end in `answer`, the one place that ranks rows and says which are guaranteed.

mod answer;
mod digest;
mod question;
mod stats;
mod summary_sum;
mod tally;
mod trending;
mod view;
mod warnings;

pub use answer::{Answer, Row};
pub use digest::Digest;
pub use question::{Mode, Question, Rank, Threshold};
pub use stats::Stats;
pub use trending::{TrendRow, Trending};
pub(crate) use warnings::Warnings;
