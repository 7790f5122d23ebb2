//! A batch under construction, which remembers where each entry came from.

use std::time::{Duration, Instant};

use super::sketch_batches::SketchBatches;
use crate::ingest::diagnostics::{
    Doubts, Error, ErrorKind, Guess, Position, Reason, Skips, diagnostic, quote,
};
use crate::ingest::options::RecordOptions;
use crate::ingest::scan::BLOCK_BYTES;
use crate::ingest::values::{BAD_BYTE, Direction};
use crate::sketch::{ARRIVAL, Batch, MAX_ITEM_BYTES, Weights};

/// Spare capacity after the text, for copies that are rounded up to whole blocks.
const SLACK_BYTES: usize = 6 * BLOCK_BYTES;

/// The time allowed for a body whose size does not bound the work: one that is matched by a regular
/// expression, or an OTLP request.
pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(30);
/// Reading the clock costs as much as a short record, so it is read once in this many bytes.
const UNTIMED_BYTES: usize = 1 << 10;

/// A decoded batch.
#[derive(Debug)]
pub(crate) struct Decoded {
    pub(crate) batch: Batch,
    pub(crate) skips: Skips,
    /// The records that failed a condition.
    pub(crate) unmatched: u64,
    pub(crate) doubts: Doubts,
    /// The batches of a feed. They replace `batch`.
    pub(crate) by_sketch: Option<Box<SketchBatches>>,
    positions: Positions,
}

impl Decoded {
    /// Where this entry of the batch stood in the input.
    pub(crate) fn position(&self, entry: usize) -> Position {
        self.positions.position(entry)
    }

    pub(crate) fn events(&self) -> usize {
        self.batch.len() + self.by_sketch.as_ref().map_or(0, |it| it.events())
    }

    pub(crate) fn records(&self) -> u64 {
        let counted =
            self.by_sketch.as_ref().map_or(self.batch.len() as u64, |it| it.valid_records);
        counted + self.skips.total() + self.unmatched
    }

    pub(crate) fn is_blank(&self) -> bool {
        self.records() == 0
    }
}

impl From<Batch> for Decoded {
    fn from(batch: Batch) -> Self {
        let positions = Positions::new(Position::Index(0));
        let (skips, doubts) = Default::default();
        Self { batch, skips, unmatched: 0, doubts, by_sketch: None, positions }
    }
}

/// Maps entries to positions in the input. Positions count up from `first`, except at the gaps.
#[derive(Debug)]
struct Positions {
    first: Position,
    /// For each gap: the entry after it, and how many positions before that entry hold none.
    gaps: Vec<(u32, u32)>,
}

impl Positions {
    fn new(first: Position) -> Self {
        Self { first, gaps: Vec::new() }
    }

    fn position(&self, entry: usize) -> Position {
        let gaps = &self.gaps[..self.gaps.partition_point(|&(at, _)| at as usize <= entry)];
        let offset = entry + gaps.last().map_or(0, |&(_, ignored)| ignored as usize);
        match self.first {
            Position::Index(first) => Position::Index(first + offset),
            Position::Line(first) => Position::Line(first + offset),
        }
    }
}

/// The columns of a batch. Each is allocated once, which `memory_bound` relies on.
pub(crate) struct BatchBuilder {
    /// Append an item here, then call [`Self::end_entry`].
    pub(crate) text: Vec<u8>,
    ends: Vec<u32>,
    /// This may be shorter than `ends`. The remaining entries have `unit_weight`.
    weights: Vec<i64>,
    /// This may be shorter than `ends`. The remaining entries are timed by arrival.
    times_ms: Vec<i64>,
    pub(crate) unit_weight: i64,
    /// Whether the input had bytes that are not text, each of which was replaced by a [`BAD_BYTE`].
    pub(crate) has_bad_bytes: bool,
    skips_invalid: bool,
    pub(crate) skips_missing: bool,
    /// An earlier run handled the records before this position.
    start: usize,
    skips: Skips,
    unmatched: u64,
    pub(crate) doubts: Doubts,
    pub(crate) by_sketch: Option<Box<SketchBatches>>,
    /// Once memory or time has run out, nothing is skipped, since the sender must try again.
    is_exhausted: bool,
    deadline: Option<Instant>,
    /// The bytes that have been read since the clock was.
    untimed_bytes: usize,
    positions: Positions,
}

impl BatchBuilder {
    pub(crate) fn new(
        text_bytes: usize,
        entries: usize,
        options: &RecordOptions,
        first: Position,
    ) -> Self {
        Self {
            text: Vec::with_capacity(text_bytes + SLACK_BYTES),
            ends: Vec::with_capacity(entries),
            weights: Vec::new(),
            times_ms: Vec::new(),
            unit_weight: if options.direction == Direction::Delete { -1 } else { 1 },
            has_bad_bytes: false,
            skips_invalid: options.skip_invalid,
            skips_missing: options.skip_missing,
            start: options.start,
            skips: Skips::default(),
            unmatched: 0,
            doubts: Doubts::default(),
            by_sketch: options
                .feed_counts
                .as_ref()
                .map(|_| SketchBatches::new(options.reserver.clone()).into()),
            is_exhausted: false,
            deadline: None,
            untimed_bytes: UNTIMED_BYTES,
            positions: Positions::new(first),
        }
    }

    pub(crate) fn limit_time(&mut self, limit: Duration) {
        self.deadline = Some(Instant::now() + limit);
    }

    /// Fails once the time limit has passed. Call it for each record, with the bytes that are about
    /// to be read.
    #[inline(always)]
    pub(crate) fn check_time(&mut self, bytes: impl FnOnce() -> usize) -> Result<(), Error> {
        let Some(deadline) = self.deadline else { return Ok(()) };
        self.untimed_bytes += bytes() + 1;
        if self.untimed_bytes < UNTIMED_BYTES {
            return Ok(());
        }
        self.untimed_bytes = 0;
        if Instant::now() < deadline {
            return Ok(());
        }
        self.is_exhausted = true;
        Err(Error::new(
            ErrorKind::TooLarge,
            "the body takes too long to read; send less at once, or simplify the regular expressions",
        ))
    }

    /// Appends `source[start..end]` to the item under construction.
    #[inline(always)]
    pub(crate) fn append(&mut self, source: &[u8], start: usize, end: usize) {
        let length = end - start;
        match source[start..].first_chunk::<{ 2 * BLOCK_BYTES }>() {
            // A copy of fixed size compiles to two moves, whereas one of any size calls `memcpy`.
            Some(block) if length <= block.len() => {
                let kept = self.text.len() + length;
                self.text.extend_from_slice(block);
                self.text.truncate(kept);
            }
            _ => self.text.extend_from_slice(&source[start..end]),
        }
    }

    #[inline(always)]
    fn item_start(&self) -> usize {
        self.ends.last().map_or(0, |&end| end as usize)
    }

    /// Makes an entry of the text appended since the last one.
    #[inline(always)]
    pub(crate) fn end_entry(&mut self, weight: i64, time_ms: i64) -> Result<(), Error> {
        let length = self.text.len() - self.item_start();
        if length > MAX_ITEM_BYTES {
            return Err(Error::item_too_long(length));
        }
        if self.has_bad_bytes {
            self.check_text(&self.text[self.item_start()..])?;
        }
        let (index, capacity) = (self.ends.len(), self.ends.capacity());
        if weight != self.unit_weight || !self.weights.is_empty() {
            set(&mut self.weights, index, weight, self.unit_weight, capacity);
        }
        if time_ms != ARRIVAL {
            set(&mut self.times_ms, index, time_ms, ARRIVAL, capacity);
        }
        self.ends.push(self.text.len() as u32);
        Ok(())
    }

    /// Reserves memory for a feed's decoder, which learns what it needs only as it goes.
    pub(crate) fn reserve(&mut self, bytes: usize) -> Result<(), Error> {
        self.by_sketch.as_mut().map_or(Ok(()), |batches| batches.reserve(bytes))
    }

    #[cold]
    pub(crate) fn check_text(&self, text: &[u8]) -> Result<(), Error> {
        let is_bad =
            self.has_bad_bytes && memchr::memmem::find(text, BAD_BYTE.as_bytes()).is_some();
        if is_bad { Err(Error::bad_encoding()) } else { Ok(()) }
    }

    /// Starts a run of entries of the unit weight, timed by arrival.
    #[inline(always)]
    pub(crate) fn unit_run(&mut self) -> UnitRun<'_> {
        let is_wide = self.text.capacity() > 24 * self.ends.capacity();
        UnitRun { is_wide, text_bytes: self.text.len(), entries: self.ends.len(), builder: self }
    }

    /// Notes lines or array elements that hold no entry.
    #[inline]
    pub(crate) fn ignore(&mut self, positions: usize) {
        let entry = self.ends.len() as u32;
        let gaps = &mut self.positions.gaps;
        match gaps.last_mut() {
            Some((at, ignored)) if *at == entry => *ignored += positions as u32,
            _ if positions == 0 => {}
            last => {
                let ignored = last.map_or(0, |(_, ignored)| *ignored) + positions as u32;
                // Most inputs have one gap or none: a header, or a blank last line.
                let wanted = if gaps.is_empty() { 4 } else { self.ends.capacity() + 1 };
                if gaps.len() == gaps.capacity() {
                    gaps.reserve_exact(wanted);
                }
                gaps.push((entry, ignored));
            }
        }
    }

    /// Notes entries that have gone to `by_sketch` without a mapper.
    pub(crate) fn count_entries_by_sketch(&mut self, entries: usize) {
        let Some(batches) = self.by_sketch.as_mut().filter(|_| entries > 0) else { return };
        batches.valid_records += entries as u64;
        self.doubts.records += entries as u64;
        self.doubts.seen_fields = u64::MAX;
        self.ignore(entries);
    }

    /// Notes a record that failed a condition.
    pub(crate) fn filter_out(&mut self) {
        self.unmatched += u64::from(self.next_position().number() >= self.start);
        self.ignore(1);
    }

    /// Notes that reading `text`, the value of a field of the next record, took a guess.
    #[cold]
    pub(crate) fn note_guess(&mut self, field: &str, text: &str, guess: Guess) {
        self.doubts.add(field, Some(guess), self.next_position(), || quote(text).into());
    }

    /// Returns the time that was parsed from `text`, after noting any guess.
    #[inline]
    pub(crate) fn note_time(&mut self, field: &str, text: &str, time: (i64, Option<Guess>)) -> i64 {
        if let Some(guess) = time.1 {
            self.note_guess(field, text, guess);
        }
        time.0
    }

    /// Whether the next record may be skipped, whatever is wrong with it.
    pub(crate) fn may_skip(&self) -> bool {
        !self.is_exhausted && (self.skips_invalid || self.next_position().number() < self.start)
    }

    /// Skips a record that cannot be counted, if the options allow that.
    #[cold]
    pub(crate) fn reject(&mut self, cause: Error) -> Result<(), Error> {
        self.is_exhausted |= cause.kind == ErrorKind::OverBudget;
        let mut cause = cause.because(Reason::Malformed);
        let is_missing = cause.reason == Some(Reason::Missing);
        if self.may_skip() || (is_missing && self.skips_missing) {
            self.skip(cause);
            return Ok(());
        }
        if is_missing && !cause.detail.names_option("on_missing") {
            cause.detail =
                diagnostic!("{}; set `on_missing` to skip to pass over such records", cause.detail);
        }
        Err(cause)
    }

    /// Skips a record, whatever the options say.
    pub(crate) fn skip(&mut self, cause: Error) {
        let position = self.next_position();
        if position.number() >= self.start {
            self.skips.add(1, cause.at(position));
        }
        self.text.truncate(self.item_start());
        self.ignore(1);
    }

    /// Where the next entry stands in the input.
    pub(crate) fn next_position(&self) -> Position {
        self.positions.position(self.ends.len())
    }

    /// The batch of the entries that were ended.
    pub(crate) fn finish(mut self) -> Result<Decoded, Error> {
        if u32::try_from(self.text.len()).is_err() {
            let detail = "a batch holds at most 4 GiB of items; send smaller batches";
            return Err(Error::new(ErrorKind::TooLarge, detail));
        }
        self.text.truncate(self.item_start());
        let weights = if !self.weights.is_empty() {
            self.weights.resize(self.ends.len(), self.unit_weight);
            Weights::Each(self.weights)
        } else if self.unit_weight < 0 {
            Weights::AllDeletes
        } else {
            Weights::AllInserts
        };
        if !self.times_ms.is_empty() {
            self.times_ms.resize(self.ends.len(), ARRIVAL);
        }
        let batch = Batch::from_columns(self.text, self.ends, weights, self.times_ms)?;
        Ok(Decoded {
            batch,
            skips: self.skips,
            unmatched: self.unmatched,
            doubts: self.doubts,
            by_sketch: self.by_sketch,
            positions: self.positions,
        })
    }
}

/// Adds entries with the lengths held in registers, which halves the cost of a short item.
pub(crate) struct UnitRun<'a> {
    builder: &'a mut BatchBuilder,
    text_bytes: usize,
    entries: usize,
    /// Whether many items are longer than a block. Copying too much then costs less than a
    /// branch on each length.
    is_wide: bool,
}

impl UnitRun<'_> {
    /// Adds the item `source[start..end]`. False leaves it to [`BatchBuilder::end_entry`].
    #[inline(always)]
    pub(crate) fn push(&mut self, source: &[u8], start: usize, end: usize) -> bool {
        const BLOCK: usize = 2 * BLOCK_BYTES;
        const WIDE: usize = 3 * BLOCK;
        let (text, ends) = (&mut self.builder.text, &mut self.builder.ends);
        let length = end.wrapping_sub(start);
        let excess = if self.is_wide { WIDE } else { BLOCK };
        let fits = start <= end
            && length <= MAX_ITEM_BYTES
            && end <= source.len()
            && end + excess <= source.len()
            && self.text_bytes + length + excess <= text.capacity()
            && self.entries < ends.capacity();
        if !fits {
            return false;
        }
        // SAFETY: the copies cover `length` bytes and at most `excess` more, which `fits` found
        // space for on both sides. `source` cannot overlap a `&mut`.
        unsafe {
            let (from, to) = (source.as_ptr().add(start), text.as_mut_ptr().add(self.text_bytes));
            to.copy_from_nonoverlapping(from, BLOCK);
            let mut copied = BLOCK;
            if self.is_wide {
                to.add(BLOCK).copy_from_nonoverlapping(from.add(BLOCK), WIDE - BLOCK);
                copied = WIDE;
            }
            while copied < length {
                to.add(copied).copy_from_nonoverlapping(from.add(copied), BLOCK);
                // This stops the loop from compiling to a call, which would slow short items too.
                std::hint::black_box(());
                copied += BLOCK;
            }
            self.text_bytes += length;
            ends.as_mut_ptr().add(self.entries).write(self.text_bytes as u32);
        }
        self.entries += 1;
        true
    }
}

impl Drop for UnitRun<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: `push` wrote everything up to these lengths.
        unsafe {
            self.builder.text.set_len(self.text_bytes);
            self.builder.ends.set_len(self.entries);
        }
    }
}

/// Sets the entry at `index`, after filling any earlier ones that the column lacks with `default`.
#[inline(always)]
fn set(column: &mut Vec<i64>, index: usize, value: i64, default: i64, capacity: usize) {
    if column.len() != index || index == 0 {
        column.reserve_exact(capacity.saturating_sub(column.len()));
        column.resize(index, default);
    }
    column.push(value);
}
