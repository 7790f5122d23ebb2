//! The most memory that decoding an input can take, known before decoding it.

use memchr::{memchr, memchr_iter};

use crate::ingest::formats::{EntryKind, Format, Framing, InputFormat, protobuf, table};
use crate::ingest::options::RecordOptions;
use crate::ingest::parameters::Options;
use crate::ingest::rules::{EXPRESSION_BYTES, FILTER_SCRATCH_BYTES, Filter};
use crate::ingest::source::{Transcoder, sniff};
use crate::sketch::MAX_ITEM_BYTES;

/// Up to this size, assuming the worst is cheaper than counting.
const SMALL_BYTES: usize = 16 << 10;
/// The memory of errors, field names and each buffer's spare capacity.
const FIXED_BYTES: usize = 4 << 10;
/// The same for an input of records, whose field names are kept for warnings.
const RECORDS_FIXED_BYTES: usize = 96 << 10;
/// The most that decoding the start of a body again takes, which is done to work out advice.
const TRIAL_BYTES: usize = 32 * sniff::HEAD_BYTES;

/// The most heap that [`decode`](crate::ingest::decode) holds for this body, its result included.
pub(crate) fn memory_bound(body: &[u8], options: &Options) -> usize {
    DecodeBound::of(body, options).bytes
}

/// Upper bounds on what a body decodes to.
#[derive(Debug, Clone, Copy)]
pub(crate) struct DecodeBound {
    /// See [`memory_bound`].
    pub(crate) bytes: usize,
    /// [`max_entries`] of the body, so that decoding need not count them again.
    pub(crate) entries: Option<usize>,
    /// The format, so that decoding need not guess it again.
    pub(crate) input: Option<InputFormat>,
}

impl DecodeBound {
    pub(crate) fn of(body: &[u8], options: &Options) -> Self {
        let (input, mut entries) = (sniff::body(body, options).ok(), None);
        let bytes =
            input.map_or(FIXED_BYTES, |input| max_bytes(body, input, options, &mut entries));
        Self { bytes, entries, input }
    }
}

fn max_bytes(
    body: &[u8],
    input: InputFormat,
    options: &Options,
    counted: &mut Option<usize>,
) -> usize {
    const END: usize = size_of::<u32>();
    const GAP: usize = size_of::<(u32, u32)>();
    const WEIGHT_AND_TIME: usize = 2 * size_of::<i64>();

    let records = &options.records;
    let format = input.format;
    let framing = format.properties().framing;
    let is_bare = format.properties().entries == EntryKind::BareItems;
    let is_small = body.len() <= SMALL_BYTES;
    if format == Format::Protobuf {
        let column_bytes = if is_small { 8 * body.len() } else { protobuf::column_bytes(body) };
        // When entries are decoded one at a time, the batch is held twice, and the second copy has
        // every column.
        let second = if records.skip_invalid { body.len() + 7 * column_bytes } else { 0 };
        return FIXED_BYTES + body.len() + column_bytes + second;
    }
    let Ok(transcoder) = Transcoder::new(body, options, format) else {
        return FIXED_BYTES;
    };
    let converted_bytes = if transcoder.may_copy(body) { 3 * body.len() } else { 0 };
    let text_bytes = converted_bytes.max(body.len());
    let may_hold = |byte: u8| is_small || memchr(byte, body).is_some();
    let entry_bytes = match framing {
        Framing::Lines(_) if is_bare => END + GAP,
        Framing::Json if !may_hold(b'{') && !records.skip_invalid => END,
        _ => END + GAP + WEIGHT_AND_TIME,
    };
    // Converted text may fall on the other side of `SMALL_BYTES`.
    let entries = *counted.insert(max_entries(body, format, records))
        + converted_bytes.min(SMALL_BYTES / 2 + 1);
    // Unescaping a value makes a copy of it, and so does converting lines that end in a lone CR.
    let copies = item_copies(records, input);
    let extra_copies = match framing {
        Framing::Protobuf => 0,
        Framing::Lines(_) if is_bare => usize::from(may_hold(b'\r')),
        _ if input.inner.is_some() => copies + 2,
        Framing::Json => copies * usize::from(may_hold(b'\\')),
        Framing::Table(_) => (copies + 1) * usize::from(may_hold(b'"')),
        // A date is joined to its time.
        _ if format == Format::W3c => 3,
        _ => copies * usize::from(may_hold(b'\\')) + usize::from(may_hold(b'\r')),
    };
    let has_filters = filters(records).next().is_some();
    let fixed_bytes = if format.has_records(records) { RECORDS_FIXED_BYTES } else { FIXED_BYTES }
        + usize::from(has_filters) * FILTER_SCRATCH_BYTES
        + records.expression_count() * EXPRESSION_BYTES;
    let items = item_bytes(text_bytes, entries, records, input);
    let batch_bytes = items + extra_copies * text_bytes + entries * entry_bytes;
    let trial_bytes = if format.has_records(records) { batch_bytes.min(TRIAL_BYTES) } else { 0 };
    fixed_bytes + converted_bytes + batch_bytes + trial_bytes
}

fn filters(options: &RecordOptions) -> impl Iterator<Item = &Filter> {
    options
        .counts()
        .flat_map(|count| &count.item)
        .flat_map(|item| item.fields())
        .flat_map(|(_, filters)| filters)
}

/// An upper bound on the bytes of the items in `text_bytes` of input.
pub(crate) fn item_bytes(
    text_bytes: usize,
    entries: usize,
    options: &RecordOptions,
    input: InputFormat,
) -> usize {
    if options.feed_counts.is_some() {
        return 0;
    }
    let copied = text_bytes * item_copies(options, input);
    let Some(template) = &options.count.item else { return copied };
    let growth = if filters(options).any(Filter::may_double) { 2 } else { 1 };
    (growth * copied + entries * template.own_bytes()).min(entries * MAX_ITEM_BYTES)
}

/// An upper bound on the number of entries in `text`.
pub(crate) fn max_entries(text: &[u8], format: Format, options: &RecordOptions) -> usize {
    // A feed reserves the memory for its events as it makes them.
    if options.feed_counts.is_some() {
        return 0;
    }
    // An entry takes at least a byte, and another to separate it from the next.
    let densest = text.len() / 2 + 1;
    if text.len() <= SMALL_BYTES && options.count.item.is_none() {
        return densest;
    }
    let count = |byte: u8| memchr_iter(byte, text).count();
    let separators = match format.properties().framing {
        Framing::Protobuf => densest,
        // Objects need no commas between them, but every record has a brace.
        Framing::Json if options.names_fields() => count(b'{'),
        Framing::Json if text.trim_ascii_start().starts_with(b"[\"") => count(b','),
        Framing::Json => count(b',').max(count(b'{')),
        Framing::Table(_) => count(b'\n') + count(b'\r'),
        Framing::Lines(_) | Framing::LineRecords(..) | Framing::JsonLines => match count(b'\n') {
            0 => count(b'\r'),
            newlines => newlines,
        },
    };
    densest.min(separators + 1)
}

/// How often one byte of a record can appear in its item.
fn item_copies(options: &RecordOptions, input: InputFormat) -> usize {
    let names = options.count.item_names();
    let all_overlap = input.record_format().properties().entries == EntryKind::OverlappingRecords;
    let overlap = |a: &str, b: &str| all_overlap || table::same_name(a, b);
    let repeats = names.clone().map(|a| names.clone().filter(|b| overlap(a, b)).count());
    repeats.max().unwrap_or(1)
}
