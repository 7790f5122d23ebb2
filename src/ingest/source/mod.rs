//! Prepares raw bytes for a format.
//!
//! - `charset`: converts text to UTF-8.
//! - `sniff`: guesses the format.
//! - `compression`: gzip, zlib and zstd.

mod charset;
pub(crate) mod compression;
pub(crate) mod sniff;

pub(crate) use self::charset::{Converted, Transcoder};
