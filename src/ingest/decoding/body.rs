//! Decodes a whole request body.

use super::bound::DecodeBound;
use super::decoder::Decoder;
use super::misreads::MisreadDetector;
use crate::ingest::diagnostics::Error;
use crate::ingest::formats::{Format, protobuf};
use crate::ingest::mapping::{Decoded, Mapper, TIME_LIMIT};
use crate::ingest::parameters::Options;
use crate::ingest::source::{Transcoder, sniff};
use crate::ingest::values::{Direction, MAX_FIELDS};

/// Decodes a body that is already decompressed.
pub(crate) fn decode(body: &[u8], options: &Options) -> Result<Decoded, Error> {
    decode_and_detect(body, options, None).map(|(decoded, _)| decoded)
}

/// Like [`decode`], and also looks for misreads if the body holds records. Pass the body's `bound`
/// if it is known, which saves counting the entries again.
pub(crate) fn decode_and_detect(
    body: &[u8],
    options: &Options,
    bound: Option<DecodeBound>,
) -> Result<(Decoded, Option<Box<MisreadDetector>>), Error> {
    let records = &options.records;
    let input = sniff::body(body, options)?;
    if input.format == Format::Protobuf {
        return match protobuf::decode(body, records.direction) {
            Err(_) if records.skip_invalid => Ok((protobuf::decode_each(body, records)?, None)),
            batch => Ok((batch?.into(), None)),
        };
    }
    let mut transcoder = Transcoder::new(body, options, input.format)?;
    let converted = transcoder.convert(body, true);
    let mut decoder = Decoder::new(input, records)?;
    decoder.has_bad_bytes = transcoder.has_bad_bytes;
    decoder.time_limit = (records.expression_count() > 0).then_some(TIME_LIMIT);
    // Converted text may have more entries than its bytes showed.
    decoder.max_entries =
        bound.filter(|_| std::ptr::eq(converted.text.as_bytes(), body)).and_then(|it| it.entries);
    let step = decoder.decode(&converted.text, converted.error.is_none(), records);
    let decoded = match (step.error, converted.error) {
        (Some(error), _) => Err(error),
        (None, Some(error)) => Err(error.at(decoder.position_after(&converted.text[step.used..]))),
        (None, None) => step.builder.finish(),
    };
    if !input.format.has_records(records) {
        return Ok((decoded?, None));
    }
    let head = sniff::head_of(&converted.text);
    let mut detector = Box::new(MisreadDetector::new(input, head, options));
    if !decoded.as_ref().is_ok_and(|decoded| decoded.events() > 0) {
        detector.check_format(input, head);
    }
    let decoded = decoded.map_err(|error| detector.explain(error))?;
    detector.repeated_headers = decoder.table.repeated_headers;
    detector.observe(&decoded);
    Ok((decoded, Some(detector)))
}

/// Decodes the items of a query: a JSON array of strings or integers.
pub(crate) fn decode_items(body: &[u8]) -> Result<Vec<String>, Error> {
    let mut options = Options::new(Direction::Both, Some(Format::Json));
    options.records.bare_items_only = true;
    let batch = decode(body, &options)?.batch;
    Ok((0..batch.len()).map(|index| String::from_utf8_lossy(batch.item(index)).into()).collect())
}

/// Rejects options with which no input could be decoded.
pub(crate) fn check_options(options: &Options) -> Result<(), Error> {
    let mut strict = options.clone();
    strict.records.skip_invalid = false;
    let input = sniff::body(b"{}", &strict)?;
    if Mapper::new(&strict.records, input.record_format().defaults()).fields.len() > MAX_FIELDS {
        return Err(Error::invalid(format!("more than {MAX_FIELDS} fields are named")));
    }
    Decoder::new(input, &strict.records).map(drop)
}
