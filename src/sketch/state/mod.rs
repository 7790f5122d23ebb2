//! A sketch's state, and every change to it: events, the passing of time, and merges.

mod load;
mod part;
mod range;
mod sketch;
mod window;
mod write;

pub use load::Load;
pub use part::Applied;
pub(crate) use part::Part;
pub use range::Range;
pub(crate) use sketch::Parts;
pub use sketch::Sketch;
pub(crate) use window::{Pane, PaneRange, Window, timestamp};
