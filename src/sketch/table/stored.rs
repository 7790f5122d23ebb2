//! The stored form of a table of counters, and the checks that make it safe to load.

use prost::encoding::{decode_varint, encode_varint, encoded_len_varint};

use super::entries::{Table, max_text_allocation};
use super::item::Item;
use crate::proto::SummaryState;
use crate::sketch::batch::{MAX_ITEM_BYTES, MAX_TOTAL};
use crate::sketch::error::{Error, ensure};

/// Each item takes at least this many bytes of the `counters` field: four varints.
pub(crate) const MIN_COUNTER_BYTES: usize = 4;

/// A counter that is stored as three numbers, of which the first is its `upper`.
pub(crate) trait Stored: Copy {
    fn numbers(self) -> [u64; 3];
    fn from_numbers(numbers: [u64; 3]) -> Option<Self>;
}

#[inline]
pub(crate) fn varint(bytes: &mut &[u8]) -> Result<u64, Error> {
    decode_varint(bytes).map_err(|_| Error::export("a number is cut short"))
}

pub(crate) fn unzigzag(number: u64) -> i64 {
    (number >> 1) as i64 ^ -((number & 1) as i64)
}

/// Where stored bytes are written. A first pass into a [`ByteCounter`] measures them, so that the
/// second can fill a buffer of the exact size.
pub(crate) trait Sink {
    fn put(&mut self, bytes: &[u8]);
    fn put_varint(&mut self, number: u64);
}

impl Sink for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }

    #[inline]
    fn put_varint(&mut self, number: u64) {
        encode_varint(number, self);
    }
}

#[derive(Default)]
pub(crate) struct ByteCounter(pub usize);

impl Sink for ByteCounter {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.0 += bytes.len();
    }

    #[inline]
    fn put_varint(&mut self, number: u64) {
        self.0 += encoded_len_varint(number);
    }
}

/// The large fields of a `SummaryState`, with their protobuf field numbers. They are written and
/// read in place, so that saving or loading a sketch needs no extra copy of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Bulk {
    Text = 2,
    Counters = 3,
    Cells = 7,
}

/// A summary as it was stored, with its large fields still in the export's bytes.
#[derive(Default)]
pub(crate) struct StoredSummary<'a> {
    /// Every field but the three below.
    pub numbers: SummaryState,
    pub text: &'a [u8],
    pub counters: &'a [u8],
    pub cells: &'a [u8],
}

impl<V: Stored> Table<V> {
    pub fn save_numbers(&self) -> SummaryState {
        let (text_used, text_reserved) = self.text_usage();
        SummaryState {
            items: self.len() as u64,
            text_used: text_used as u64,
            text_reserved: text_reserved as u64,
            ..SummaryState::default()
        }
    }

    pub fn save_text(&self, sink: &mut impl Sink) {
        self.iter().for_each(|(item, _)| sink.put(item.bytes));
    }

    pub fn save_counters(&self, sink: &mut impl Sink) {
        for (item, value) in self.iter() {
            sink.put_varint(item.bytes.len() as u64);
            value.numbers().into_iter().for_each(|number| sink.put_varint(number));
        }
    }
}

/// Loads a stored table. Every declared size is checked against the bytes present before anything
/// is allocated.
pub(crate) fn load_table<V: Stored>(
    stored: &StoredSummary<'_>,
    capacity: usize,
    limit: usize,
) -> Result<Table<V>, Error> {
    let state = &stored.numbers;
    let size = |number: u64| usize::try_from(number).unwrap_or(usize::MAX);
    let len = size(state.items);
    let (text_used, text_reserved) = (size(state.text_used), size(state.text_reserved));
    ensure(len <= capacity, "it has more items than its capacity")?;
    ensure(len <= stored.counters.len() / MIN_COUNTER_BYTES, "it has too few counters")?;
    ensure(
        text_reserved <= max_text_allocation(stored.text.len(), len),
        "its text buffer is too large",
    )?;
    let text = str::from_utf8(stored.text).map_err(|_| Error::export("an item is not UTF-8"))?;

    let (mut numbers, mut start) = (stored.counters, 0);
    let rows = std::iter::repeat_with(|| {
        let length = size(varint(&mut numbers)?);
        let three = [varint(&mut numbers)?, varint(&mut numbers)?, varint(&mut numbers)?];
        ensure(length <= MAX_ITEM_BYTES, "an item is too long")?;
        ensure(text.is_char_boundary(start + length), "an item is not whole in the text")?;
        let value = V::from_numbers(three).filter(|_| three[0] <= MAX_TOTAL);
        let value =
            value.ok_or_else(|| Error::export("an item's bounds are crossed or too large"))?;
        start += length;
        Ok((Item::within(text.as_bytes(), start - length, start), value))
    });
    let table = Table::restore(limit, len, (text_used, text_reserved), rows)?;
    ensure(numbers.is_empty() && start == text.len(), "it has text or counters left over")?;
    Ok(table)
}

/// Checks the invariant that keeps every later sum in range:
/// `gate + sum(max(count - gate, 0)) <= inserted`.
pub(crate) fn check_weight(
    counts: impl Iterator<Item = u64>,
    gate: u64,
    inserted: u64,
) -> Result<(), Error> {
    let held = counts.map(|count| count.saturating_sub(gate)).fold(gate, u64::saturating_add);
    ensure(held <= inserted, "its counts are more than the weight inserted")
}
