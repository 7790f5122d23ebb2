//! The small languages in which a caller says what to count. Each takes time linear in its input.

mod condition;
pub(super) mod expression;
mod filter;
mod name;
mod template;

pub(super) use condition::Condition;
pub(super) use expression::{EXPRESSION_BYTES, compile};
pub(super) use filter::{FILTER_SCRATCH_BYTES, Filter, address};
pub(crate) use name::{NameTemplate, check_name, is_name_prefix};
pub(crate) use template::{Piece, Template};
