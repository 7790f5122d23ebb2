//! The read path.
//!
//! - `scan`: reads every sketch under some prefixes.
//! - `series`: reads the values for the metrics page.
//! - `single`: what each kind of read takes from one sketch.
//! - `inspect`: runs a read within the memory limit, on a copy of the sketch if it takes long.

mod inspect;
mod scan;
mod series;
mod single;

pub(crate) use self::scan::DigestSum;
pub(super) use self::scan::scan;
pub(crate) use self::series::SeriesReadings;
pub(super) use self::single::read_slot;
