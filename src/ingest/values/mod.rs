//! A field's value, and how numbers and times are read from it, whatever the format.
//!
//! - `exact`: decimal arithmetic without floats.
//! - `time`: the spellings of a time.
//! - `field`: a wanted field and its value.
//! - `number`: the spellings of a number.
//! - `op`: inserts, deletes and the sign of a weight.

mod exact;
mod field;
pub(crate) mod number;
mod op;
pub(crate) mod time;

pub(crate) use self::exact::ExactDecimal;
pub(crate) use self::field::{BAD_BYTE, Field, MAX_FIELDS, Value, field_name, repeated_key};
pub(crate) use self::number::DecimalMark;
pub(crate) use self::op::{Direction, Op, signed_weight, unknown_op};
pub(crate) use self::time::{DateOrder, TimeStyle, TimeUnit};
