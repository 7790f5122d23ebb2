//! A file for each command, with its flags and a function `run`.
//!
//! - `demo`: a server, and a made-up shop that writes to it.
//! - `serve`: the server.
//! - `load`, `feed`: send files to a sketch, or to a feed.
//! - `top`, `query`, `history`: show counts.
//! - `read_flags`: the flags that those three share.
//! - `backup`, `restore`, `check`: save sketches, put them back, and look for damage.
//! - `list`, `patch`, `health`: list the sketches, change one, and test the server.
//! - `eval`, `plan`: compare the algorithms, and size a spec.

pub(super) mod backup;
pub(super) mod check;
pub(super) mod demo;
pub(super) mod eval;
pub(super) mod feed;
pub(super) mod health;
pub(super) mod history;
pub(super) mod list;
pub(super) mod load;
pub(super) mod patch;
pub(super) mod plan;
pub(super) mod query;
mod read_flags;
pub(super) mod restore;
pub(super) mod serve;
pub(super) mod top;
