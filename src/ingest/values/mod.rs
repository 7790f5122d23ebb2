//! A field's value, and how numbers and times are read from it, whatever the format.
//!
//! - `field`: a wanted field and its value.
//! - `quantity`: a number or a duration, in any spelling.
//! - `exact`: decimal arithmetic without floats.
//! - `time`: a time, in any spelling.
//! - `number`: the digits and marks of a number.
//! - `latest`: remembers what the latest text came to.
//! - `op`: inserts, deletes and the sign of a weight.

mod exact;
mod field;
mod latest;
pub(crate) mod number;
mod op;
mod quantity;
pub(crate) mod time;

pub(crate) use self::exact::ExactDecimal;
pub(crate) use self::field::{BAD_BYTE, Field, LINE, MAX_FIELDS, Value, field_name, repeated_key};
pub(crate) use self::latest::Latest;
pub(crate) use self::number::DecimalMark;
pub(crate) use self::op::{Direction, Op, signed_weight, unknown_op};
pub(crate) use self::quantity::{Marks, NumberError, Quantity, not_whole, whole_weight};
pub(crate) use self::time::{DateOrder, TimeReader, TimeStyle, TimeUnit};
