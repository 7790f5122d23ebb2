//! Reads a time in any of its spellings, to Unix milliseconds.
//!
//! - `read`: the entry points, numeric times, and the advice for a time that cannot be read.
//! - `zone`: places a date and a time of day on the time line.
//! - `spellings`: the calendar times that need no `time_format`.
//! - `strftime`: the times that `time_format` describes.
//! - `written`: the options, and the parts of a time as it was written.

mod read;
mod spellings;
mod strftime;
mod written;
mod zone;

pub(crate) use self::read::{RANGE_MS, TimeReader, parse, parse_bound, parse_offset};
pub(crate) use self::strftime::check_format;
pub(crate) use self::written::{DateOrder, TimeStyle, TimeUnit};
pub(crate) use self::zone::parse_zone;
