//! Prepares raw bytes for a format.
//!
//! - `charset`: converts text to UTF-8.
//! - `sniff`: chooses the format.
//! - `evidence`: what the first lines show about the format.
//! - `compression`: gzip, zlib and zstd.

mod charset;
pub(crate) mod compression;
pub(crate) mod evidence;
pub(crate) mod sniff;

pub(crate) use self::charset::{Converted, Transcoder};
