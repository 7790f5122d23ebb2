//! What all routes do with a request.
//!
//! - `exchange`: runs a handler, and reads its headers and body.
//! - `parameters`: the typed query parameters of each route.
//! - `query`: parses a query string.
//! - `origin`: keeps foreign web pages out.

pub(super) mod exchange;
mod origin;
pub(super) mod parameters;
pub(super) mod query;

pub(crate) use self::origin::OriginGuard;
