//! The real binary, over real sockets.

#[path = "../support/mod.rs"]
mod support;

mod api;
mod cli;
mod formats;
