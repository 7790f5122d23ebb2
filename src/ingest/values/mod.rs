//! A field's value, and how numbers and times are read from it, whatever the format.
//!
//! - `exact`, `time`: decimal arithmetic without floats; the spellings of a time.
//! - `field`, `number`, `op`: a wanted field and its value; the spellings of a number; inserts,
//!   deletes and signs.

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
