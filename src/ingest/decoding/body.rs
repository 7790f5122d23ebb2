//! Decodes a whole request body.

use super::bound::DecodeBound;
use super::decoder::Decoder;
use super::misreads::MisreadDetector;
use super::sample::Sample;
use crate::ingest::diagnostics::{Error, Warning};
use crate::ingest::formats::{Format, protobuf};
use crate::ingest::mapping::{Decoded, DefaultFields, Plan, TIME_LIMIT};
use crate::ingest::parameters::{ContentType, Options};
use crate::ingest::source::{Transcoder, evidence, sniff};
use crate::ingest::values::{Direction, MAX_FIELDS};

/// Decodes a body that is already decompressed.
pub(crate) fn decode(body: &[u8], options: &Options) -> Result<Decoded, Error> {
    decode_and_detect(body, options, None).map(|(decoded, _)| decoded)
}

/// Like [`decode`], and also warns of any signs that the body was misread. Pass the body's `bound`
/// if it is known, which saves working out its format and entries again.
pub(crate) fn decode_and_detect(
    body: &[u8],
    options: &Options,
    bound: Option<DecodeBound>,
) -> Result<(Decoded, Vec<Warning>), Error> {
    let records = &options.records;
    let input = bound.and_then(|it| it.input).map_or_else(|| sniff::body(body, options), Ok)?;
    if input.format == Format::Protobuf {
        return match protobuf::decode(body, records.direction) {
            Err(_) if records.skip_invalid => {
                Ok((protobuf::decode_each(body, records)?, Vec::new()))
            }
            batch => Ok((batch?.into(), Vec::new())),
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
    let has_doubts = decoded.as_ref().is_ok_and(|decoded| !decoded.doubts.values.is_empty());
    if !input.format.has_records(records) && !has_doubts {
        return Ok((decoded?, Vec::new()));
    }
    let head = sniff::head_of(&converted.text);
    let mut detector = MisreadDetector::new(Sample::new(input, head.into()));
    let mut decoded = decoded.map_err(|error| detector.explain(error, records))?;
    detector.repeated_headers = decoder.table.repeated_headers;
    detector.observe(&mut decoded, records);
    let mut warnings = detector.findings(records);
    let is_lone_line = !input.format.is_json() && decoded.records() == 1;
    if is_lone_line && options.content_type == ContentType::Form && seems_joined(head) {
        warnings.push(Warning::JoinedLines);
    }
    Ok((decoded, warnings))
}

/// Whether a body without line ends is too long for one line of a log, or has several times.
fn seems_joined(head: &str) -> bool {
    !head.contains('\n') && (head.len() > 2048 || evidence::clocks(head) > 1)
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
    options.records.check()?;
    let mut strict = options.clone();
    strict.records.skip_invalid = false;
    let input = sniff::body(b"{}", &strict)?;
    if Plan::new(&strict.records, input.record_format().defaults()).fields.len() > MAX_FIELDS {
        return Err(Error::invalid(format!("more than {MAX_FIELDS} fields are named")));
    }
    Decoder::new(input, &strict.records).map(drop)
}

pub(crate) fn named_fields(options: &Options) -> Vec<String> {
    let fields = Plan::new(&options.records, DefaultFields::ENTRY).fields;
    fields.iter().filter(|field| field.is_named).map(|field| field.name.into()).collect()
}
