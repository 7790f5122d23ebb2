//! Bytes in any format to a checked [`Batch`].
//!
//! A request body goes through [`decode`], a file or a pipe through [`Reader`].
//! Both turn the bytes into UTF-8 (`charset`) and feed that to one `Decoder`,
//! which has one of `formats` fill `Columns`. A format of records only finds their fields;
//! `recipe` makes the entries, by the `rules` that the caller gave. What could be read in two ways
//! is refused with the name of the option that settles it, and `audit` warns of the rest.

mod audit;
mod bound;
mod charset;
mod columns;
mod compression;
mod count_options;
mod decoder;
mod error;
mod exact;
mod formats;
mod number;
mod options;
pub(crate) mod otlp;
mod pieces;
mod reader;
mod recipe;
mod record;
mod record_options;
mod routed;
mod rules;
mod scan;
mod skips;
mod sniff;
#[cfg(test)]
mod tests;
mod time;

pub(crate) use audit::Audit;
pub(crate) use bound::{Bound, memory_bound};
pub(crate) use columns::Decoded;
pub(crate) use compression::{decompress, encoding_of};
pub(crate) use count_options::CountOptions;
pub(crate) use error::{Error, ErrorKind, Position, quote};
pub(crate) use formats::protobuf::{decode as decode_message, encode, encode_after};
pub(crate) use formats::{Body, Format};
pub(crate) use options::{Options, PARAMETERS};
pub(crate) use reader::{Reader, first_bytes};
pub(crate) use record_options::Direction;
pub(crate) use routed::{Grant, Group, Route};
pub(crate) use rules::{NameTemplate, check_name, is_name_prefix};
pub(crate) use skips::{Reason, Skips};
pub(crate) use time::parse_time_ms;

#[cfg(doc)]
use crate::sketch::Batch;
use charset::Transcoder;
use decoder::Decoder;

/// Decodes a whole request body, already decompressed.
pub(crate) fn decode(body: &[u8], options: &Options) -> Result<Decoded, Error> {
    decode_audited(body, options, None).map(|(decoded, _)| decoded)
}

/// The same, with an audit if the body is records. `bound` is the body's, if it is at hand.
pub(crate) fn decode_audited(
    body: &[u8],
    options: &Options,
    bound: Option<Bound>,
) -> Result<(Decoded, Option<Box<Audit>>), Error> {
    let (reading, records) = (sniff::body(body, options)?, &options.records);
    if reading.format == Format::Protobuf {
        return match decode_message(body, records.direction) {
            Err(_) if records.skip_invalid => {
                Ok((formats::protobuf::decode_each(body, records)?, None))
            }
            batch => Ok((batch?.into(), None)),
        };
    }
    let mut transcoder = Transcoder::new(body, options, reading.format)?;
    let converted = transcoder.convert(body, true);
    let mut decoder = Decoder::new(reading, records)?;
    decoder.has_bad_bytes = transcoder.has_bad_bytes;
    decoder.time_limit = (records.expressions() > 0).then_some(columns::TIME_LIMIT);
    // Converted text may have more entries than its bytes showed.
    decoder.most_entries =
        bound.filter(|_| std::ptr::eq(converted.text.as_bytes(), body)).and_then(|it| it.entries);
    let fed = decoder.feed(&converted.text, converted.fault.is_none(), records);
    let decoded = match (fed.fault, converted.fault) {
        (Some(fault), _) => Err(fault),
        (None, Some(fault)) => Err(fault.at(decoder.position_after(&converted.text[fed.used..]))),
        (None, None) => fed.columns.finish(),
    };
    if !reading.format.has_records(records) {
        return Ok((decoded?, None));
    }
    let head = sniff::head_of(&converted.text);
    let mut audit = Box::new(Audit::new(reading, head, options));
    if !decoded.as_ref().is_ok_and(|decoded| decoded.events() > 0) {
        audit.doubt_format(reading, head);
    }
    let decoded = decoded.map_err(|fault| audit.explain(fault))?;
    audit.repeated_headers = decoder.table.repeated_headers;
    audit.observe(&decoded);
    Ok((decoded, Some(audit)))
}

/// Decodes the items of a query: a JSON array of strings or integers.
pub(crate) fn decode_items(body: &[u8]) -> Result<Vec<String>, Error> {
    let mut options = Options::new(Direction::Both, Some(Format::Json));
    options.records.bare_items_only = true;
    let batch = decode(body, &options)?.batch;
    Ok((0..batch.len()).map(|index| String::from_utf8_lossy(batch.item(index)).into()).collect())
}
