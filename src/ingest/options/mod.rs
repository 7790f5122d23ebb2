//! What the caller wants from the records, as plain data. `parameters` sets it by name.
//!
//! - `records`: the options that hold for a whole input.
//! - `count`: how a record becomes an event. A feed can have several such counts.

mod count;
mod records;

pub(crate) use self::count::{CountOptions, FeedCount};
pub(crate) use self::records::{MemoryReserver, RecordOptions};
