//! The common and combined log formats of Apache and nginx:
//! `ip ident user [time] "request" status bytes "referrer" "agent" "forwarded_for"`.
//! A virtual host, or a prefix such as syslog's, may come first. Values keep the log's escapes.
//!
//! - `line`: splits a line into its fields.
//! - `client`: finds the client's address among the first columns.

mod client;
mod line;

pub(super) use self::line::quoted;
pub(crate) use self::line::{has_field, is_line, open};
