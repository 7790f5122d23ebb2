//! The operations that take no events.
//!
//! - `feeds`, `history`, `manage`: list the feeds; follow items through time; create, change,
//!   merge, restore or drop a whole sketch.
//! - `read`: the reads of one sketch, or of the sum of several.

mod feeds;
mod history;
mod manage;
mod read;

pub(crate) use self::feeds::FeedList;
pub(crate) use self::history::history_question;
pub(crate) use self::manage::{Changed, Target};
pub(crate) use self::read::{DEFAULT_K, DEFAULT_PAGE, Page, Selection, threshold};
