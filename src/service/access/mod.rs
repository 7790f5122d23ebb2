//! Who may do what.
//!
//! - `operation`: the table of operations, with the scope that each needs.
//! - `tokens`: bearer tokens, with their scopes and name prefixes.

mod operation;
mod tokens;

pub(crate) use self::operation::Operation;
pub(crate) use self::tokens::{Authenticator, Permissions, Scope, Secret, Token};
