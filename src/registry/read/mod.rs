//! The read path.
//!
//! - `scan`, `series`: read every sketch under some prefixes; read the values for the metrics page.
//! - `single`: what each kind of read takes from one sketch.
//! - `inspect`: runs a read within the memory limit, on a copy of the sketch if it takes long.

mod inspect;
mod scan;
mod series;
mod single;

pub(super) use self::inspect::Inspector;
pub(crate) use self::scan::DigestSum;
pub(super) use self::scan::scan;
pub(crate) use self::series::SeriesReadings;
pub(super) use self::single::by_name;
