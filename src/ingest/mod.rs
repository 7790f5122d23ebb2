//! Bytes in any format to a checked [`Batch`].
//!
//! A request body goes through [`decode`], a file or a pipe through [`Reader`].
//! Both turn the bytes into UTF-8 (`charset`) and feed that to one `Decoder`,
//! which has one of `formats` fill `Columns`. Item text is never altered, and what could be
//! read in two ways is refused with the name of the option that settles it.

mod bound;
mod charset;
mod columns;
mod compression;
mod decoder;
mod error;
mod formats;
mod number;
mod options;
mod reader;
mod record;
mod record_options;
mod scan;
mod sniff;
#[cfg(test)]
mod tests;
mod time;

pub(crate) use bound::memory_bound;
pub(crate) use columns::Decoded;
pub(crate) use compression::decompress;
pub(crate) use error::{Error, ErrorKind, Position, quote};
pub(crate) use formats::protobuf::{decode as decode_message, encode};
pub(crate) use formats::{Body, Format};
pub(crate) use options::{Options, PARAMETERS};
pub(crate) use reader::Reader;
pub(crate) use record_options::Direction;
pub(crate) use time::parse_time_ms;

#[cfg(doc)]
use crate::sketch::Batch;
use charset::Transcoder;
use decoder::Decoder;

/// Decodes a whole request body, already decompressed.
pub(crate) fn decode(body: &[u8], options: &Options) -> Result<Decoded, Error> {
    let format = options.stated_format()?;
    options.check(format)?;
    if format == Format::Protobuf {
        return decode_message(body, options.records.direction).map(Decoded::from);
    }
    let converted = Transcoder::new(body, options.charset, format)?.convert(body, true);
    let mut decoder = Decoder::new(format);
    let fed = decoder.feed(&converted.text, converted.fault.is_none(), &options.records);
    match (fed.fault, converted.fault) {
        (Some(fault), _) => Err(fault),
        (None, Some(fault)) => Err(fault.at(decoder.position_after(&converted.text[fed.used..]))),
        (None, None) => fed.columns.finish(),
    }
}

/// Decodes the items of a query: a JSON array of strings or integers.
pub(crate) fn decode_items(body: &[u8]) -> Result<Vec<String>, Error> {
    let mut options = Options::new(Direction::Both, Some(Format::Json));
    options.records.bare_items_only = true;
    let batch = decode(body, &options)?.batch;
    Ok((0..batch.len()).map(|index| String::from_utf8_lossy(batch.item(index)).into()).collect())
}
