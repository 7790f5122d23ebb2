//! A sketch's state, and every change to it: events, the passing of time, and merges.

mod history;
mod load;
mod merge;
mod part;
mod range;
mod sketch;
mod window;
mod window_write;
mod write;

pub(crate) use history::{Forgotten, WindowHistory};
pub use load::Load;
pub use part::Applied;
pub(crate) use part::{Part, StoredPart};
pub use range::Range;
pub(crate) use sketch::Parts;
pub use sketch::Sketch;
pub(crate) use window::{Pane, PaneRange, Window, clamp_time, timestamp};
