//! The flags and subcommands of `topkd`.
//!
//! - `app`: parses the arguments, and runs one command.
//! - `commands`: a file for each command.
//! - `destinations`: where the records of files go: a sketch, a feed or a local sketch.
//! - `input`: the one driver that reads, follows and resumes files.
//! - `output`: tables, summaries and diagnostics, as text for a terminal.
//! - `archive`: writes a backup file.
//! - `connection`: calls a server, and retries.
//! - `input_flags`: the flags that say how to read records.
//! - `error`: why a command failed.

mod app;
mod archive;
mod commands;
mod connection;
mod destinations;
mod error;
mod input;
mod input_flags;
mod output;

pub use self::app::main;
