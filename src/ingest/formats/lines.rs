//! An item on each line, bare or with a weight and a time. Empty lines are ignored.

use crate::ingest::diagnostics::{Error, Reason, diagnostic, quote};
use crate::ingest::mapping::BatchBuilder;
use crate::ingest::options::RecordOptions;
use crate::ingest::scan::{self, BLOCK_BYTES};
use crate::ingest::values::{DecimalMark, signed_weight, time, whole_weight};
use crate::sketch::ARRIVAL;

/// Calls `visit` with the start and end of each line, without its LF or CRLF.
#[inline(always)]
pub(super) fn for_each_line<E>(
    text: &str,
    mut visit: impl FnMut(usize, usize) -> Result<(), E>,
) -> Result<(), E> {
    const BLOCK: usize = 4 * BLOCK_BYTES;
    let bytes = text.as_bytes();
    let (blocks, tail) = bytes.as_chunks::<BLOCK>();
    let mut padded = [0; BLOCK];
    padded[..tail.len()].copy_from_slice(tail);
    if bytes.last().is_some_and(|&byte| byte != b'\n') {
        padded[tail.len()] = b'\n';
    }
    let mut start = 0;
    for index in 0..blocks.len() + 1 {
        let block = blocks.get(index).unwrap_or(&padded);
        let mut newlines = scan::wide(block, |part| scan::equal(part, b'\n'));
        while newlines != 0 {
            let newline = index * BLOCK + newlines.trailing_zeros() as usize;
            newlines &= newlines - 1;
            let has_cr = bytes.get(newline.wrapping_sub(1)) == Some(&b'\r');
            visit(start, newline - usize::from(has_cr))?;
            start = newline + 1;
        }
    }
    Ok(())
}

pub(crate) fn read_items(
    text: &str,
    _: &RecordOptions,
    builder: &mut BatchBuilder,
) -> Result<(), Error> {
    // The fast path usually takes the whole body. The loop below starts where it stopped.
    let mut rest = text;
    if !builder.has_bad_bytes {
        rest = &text[scan::accelerated(
            #[inline(always)]
            || read_run(text, builder),
        )..];
    }
    for_each_line(rest, |start, end| {
        if start == end {
            builder.ignore(1);
            return Ok(());
        }
        builder.append(rest.as_bytes(), start, end);
        builder.end_entry(builder.unit_weight, ARRIVAL).or_else(|cause| builder.reject(cause))
    })
}

/// Takes lines for as long as each is simply an item, and returns where it stopped.
#[inline(always)]
fn read_run(text: &str, builder: &mut BatchBuilder) -> usize {
    let mut run = builder.unit_run();
    let stopped = for_each_line(
        text,
        #[inline(always)]
        |start, end| {
            if start < end && run.push(text.as_bytes(), start, end) { Ok(()) } else { Err(start) }
        },
    );
    stopped.err().unwrap_or(text.len())
}

/// Reads `item<TAB>weight[<TAB>time]`.
pub(crate) fn read_weighted(
    text: &str,
    options: &RecordOptions,
    builder: &mut BatchBuilder,
) -> Result<(), Error> {
    let decimal = options.decimal.unwrap_or(DecimalMark::Point);
    // Neighbouring lines often share their weight and time, which are then parsed once.
    let mut previous = (None, 0, ARRIVAL);
    let mut read_line = |start: usize, end: usize, builder: &mut BatchBuilder| {
        let line = &text[start..end];
        let tab = find_tab(&text.as_bytes()[start..], line.len());
        let rest = tab.map(|tab| &line[tab + 1..]);
        if rest.is_none() || rest != previous.0 {
            if line.trim_ascii().is_empty() {
                builder.ignore(1);
                return Ok(());
            }
            let rest = rest.ok_or_else(|| no_weight(line))?;
            let (weight, time) = rest.split_once('\t').unwrap_or((rest, ""));
            let weight = whole_weight(weight, decimal).map_err(|error| {
                match previous.0 {
                    None => Error::invalid(diagnostic!(
                        "{}. If this is a header, set `item_field`",
                        error.detail
                    )),
                    Some(_) => error,
                }
                .because(Reason::BadWeight)
            })?;
            let time_ms = match time.trim_ascii() {
                "" => ARRIVAL,
                time => builder.note_time("time", time, time::parse(time, &options.time_style)?),
            };
            previous = (Some(rest), signed_weight(weight, None, options.direction)?, time_ms);
        }
        builder.append(text.as_bytes(), start, start + tab.unwrap_or_default());
        builder.end_entry(previous.1, previous.2)
    };
    for_each_line(text, |start, end| {
        read_line(start, end, builder).or_else(|it| builder.reject(it))
    })
}

/// The first tab in `rest[..length]`.
#[inline(always)]
fn find_tab(rest: &[u8], length: usize) -> Option<usize> {
    match rest.first_chunk().map(|block| scan::equal(block, b'\t')) {
        Some(tabs @ 1..) => Some(tabs.trailing_zeros() as usize).filter(|&tab| tab < length),
        _ => memchr::memchr(b'\t', &rest[..length]),
    }
}

fn no_weight(line: &str) -> Error {
    Error::invalid(diagnostic!(
        "{} has no tab and weight; write item<TAB>weight, or set `format` to lines",
        quote(line)
    ))
}
