//! What all routes do with a request.
//!
//! - `exchange`, `parameters`: run a handler, and read its headers and body; the typed query
//!   parameters of each route.
//! - `origin`, `query`: keep foreign web pages out; parse a query string.

pub(super) mod exchange;
mod origin;
pub(super) mod parameters;
pub(super) mod query;

pub(crate) use self::origin::OriginGuard;
