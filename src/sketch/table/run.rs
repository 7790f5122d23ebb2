//! Looks up a run of items at once, and parts those that a table holds from the rest.
//!
//! A processor cannot predict an item's length, nor whether it is tracked. So a run is parted
//! by each in turn, without a branch, and every later loop meets items of one kind only. No
//! lookup waits for another, since none stores to a place that depends on what it finds.

use super::entries::{Table, key};
use super::item::{HashKeys, INLINE_BYTES, Item, split_words};
use super::long_text::LongHasher;
use crate::sketch::processor::{equal_bytes, prefetch};

/// Some of a run's items: bit `i` stands for item `i`.
pub(crate) type Members = u64;

pub(crate) const RUN_ITEMS: usize = Members::BITS as usize;

/// The members' indexes, in order.
#[inline(always)]
pub(crate) fn indexes(mut members: Members) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (members != 0).then(|| members.trailing_zeros() as usize)?;
        members &= members - 1;
        Some(index % RUN_ITEMS)
    })
}

/// The first `len` items.
#[inline(always)]
pub(crate) fn first(len: usize) -> Members {
    !Members::MAX.unbounded_shl(len as u32)
}

pub(crate) struct Run {
    /// Where each item starts in the text, and where the last one ends.
    bounds: [u32; RUN_ITEMS + 1],
    /// Each item's words, as an entry holds them.
    keys: [[u8; 16]; RUN_ITEMS],
    table_hashes: [u64; RUN_ITEMS],
    /// Of each tracked item, in the table.
    pub positions: [u32; RUN_ITEMS],
    /// Of each untracked item.
    pub stable_hashes: [u64; RUN_ITEMS],
}

impl Run {
    #[inline(always)]
    pub fn new() -> Self {
        Self {
            bounds: [0; _],
            keys: [[0; 16]; _],
            table_hashes: [0; _],
            positions: [0; _],
            stable_hashes: [0; _],
        }
    }

    #[inline(always)]
    pub fn item<'a>(&self, text: &'a [u8], index: usize) -> Item<'a> {
        Item { words: split_words(&self.keys[index]), bytes: self.bytes(text, index) }
    }

    #[inline(always)]
    fn bytes<'a>(&self, text: &'a [u8], index: usize) -> &'a [u8] {
        &text[self.bounds[index] as usize..self.bounds[index + 1] as usize]
    }

    #[inline(always)]
    fn read_short(
        &mut self,
        text: &[u8],
        index: usize,
        len: u8,
        [table_keys, stable_keys]: [HashKeys; 2],
    ) {
        let words = Item::short_within(text, self.bounds[index] as usize, len.into());
        self.keys[index] = key(words, 0);
        self.table_hashes[index] = table_keys.hash(words);
        self.stable_hashes[index] = stable_keys.hash(words);
    }

    /// Beyond the run's end these mean nothing, but a fixed count compiles to vector instructions.
    #[inline(always)]
    fn lengths(&self) -> [u8; RUN_ITEMS] {
        let mut lengths = [0; RUN_ITEMS];
        for (index, length) in lengths.iter_mut().enumerate() {
            *length =
                self.bounds[index + 1].wrapping_sub(self.bounds[index]).min(u8::MAX.into()) as u8;
        }
        lengths
    }

    /// Looks up at most [`RUN_ITEMS`] items, which lie in `text` from `start` and end at `ends`, and
    /// returns the tracked ones. It is `None` if two items have the same words by chance.
    #[inline(always)]
    pub fn look_up<V: Copy>(
        &mut self,
        table: &Table<V>,
        stable_keys: HashKeys,
        (text, start, ends): (&[u8], usize, &[u32]),
    ) -> Option<Members> {
        self.bounds[0] = start as u32;
        self.bounds[1..=ends.len()].copy_from_slice(ends);
        // The next run's text is likely to be about as long as this one's.
        let end = self.bounds[ends.len()] as usize;
        prefetch(&text[end..text.len().min(2 * end - start)]);
        let all = first(ends.len());
        let (table_keys, lengths) = (*HashKeys::of_tables(), self.lengths());
        let long = all & longer_than(&lengths, INLINE_BYTES as u8);
        if long == 0 {
            for (index, &length) in lengths[..ends.len().min(RUN_ITEMS)].iter().enumerate() {
                self.read_short(text, index, length, [table_keys, stable_keys]);
            }
            let Self { keys, table_hashes, positions, .. } = self;
            return Some(table.locate_each::<false>(all, keys, table_hashes, positions));
        }
        for index in indexes(all & !long) {
            self.read_short(text, index, lengths[index], [table_keys, stable_keys]);
        }
        let (classes, long_hasher) = (by_length(long, &lengths), LongHasher::get());
        for class in classes {
            for index in indexes(class) {
                let words = long_hasher.words(self.bytes(text, index));
                self.keys[index] = key(words, 0);
                self.table_hashes[index] = table_keys.hash(words);
            }
        }
        let tracked =
            table.locate_each::<true>(all, &self.keys, &self.table_hashes, &mut self.positions);
        for class in classes {
            for index in indexes(class & tracked) {
                if !table.has_text(self.positions[index] as usize, self.bytes(text, index)) {
                    return None;
                }
            }
            for index in indexes(class & !tracked) {
                self.stable_hashes[index] =
                    stable_keys.stable_hash_of_long(self.bytes(text, index));
            }
        }
        Some(tracked)
    }
}

/// Parts long items into classes, within which each is hashed and compared by the same steps.
#[inline(always)]
fn by_length(long: Members, lengths: &[u8; RUN_ITEMS]) -> [Members; 4] {
    let (over_32, over_64, over_96) =
        (longer_than(lengths, 32), longer_than(lengths, 64), longer_than(lengths, 96));
    [long & !over_32, long & over_32 & !over_64, long & over_64 & !over_96, long & over_96]
}

#[inline(always)]
fn longer_than(lengths: &[u8; RUN_ITEMS], limit: u8) -> Members {
    let mut flags = [0; RUN_ITEMS];
    for (flag, &length) in flags.iter_mut().zip(lengths) {
        *flag = u8::from(length > limit);
    }
    let mut members = 0;
    for bytes in flags.as_chunks().0.iter().rev() {
        members = members << 8 | Members::from(equal_bytes(u64::from_le_bytes(*bytes), 1));
    }
    members
}
