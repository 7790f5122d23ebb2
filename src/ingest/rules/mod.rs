//! The small languages in which a caller says what to count. Each takes time linear in its input.
//!
//! - `name`: sketch names, and templates that build them from a record's values.
//! - `condition`: the test that a `where` makes.
//! - `template`: text with fields in braces.
//! - `expression`: regular expressions, within limits.
//! - `filter`: what a template can do to a value.
//! - `url`: the path and the host of a URL, and the address in a text.

mod condition;
pub(crate) mod expression;
mod filter;
mod name;
mod template;
mod url;

pub(crate) use self::condition::{Condition, Test, Verdict};
pub(crate) use self::expression::EXPRESSION_BYTES;
pub(crate) use self::filter::{FILTER_SCRATCH_BYTES, Filter, REWRITTEN_BYTES};
pub(crate) use self::name::{NameTemplate, check_name, is_name_prefix};
pub(crate) use self::template::{Template, TemplatePiece};
pub(crate) use self::url::{address, host, path};
