//! Looks up a chunk of up to 64 items at once, and separates the tracked from the untracked.
//!
//! A processor cannot predict an item's length, nor whether it is tracked. So a chunk is
//! partitioned by each of these without a branch, and every later loop handles items of one kind
//! only. No lookup waits for another, since none stores to an address that depends on what it
//! finds.

use super::entries::{Table, key};
use super::item::{INLINE_BYTES, Item};
use super::long_text::LongHasher;
use super::mask::{CHUNK_ITEMS, ItemMask, first, indexes};
use super::words::{HashKeys, split_words};
use crate::sketch::processor::{gather_flags, prefetch};

pub(crate) struct Chunk {
    /// Where each item starts in the text, and where the last one ends.
    bounds: [u32; CHUNK_ITEMS + 1],
    /// Each item's words, as an entry holds them.
    keys: [[u8; 16]; CHUNK_ITEMS],
    table_hashes: [u64; CHUNK_ITEMS],
    /// Each tracked item's position in the table.
    pub positions: [u32; CHUNK_ITEMS],
    /// Each untracked item's stable hash, which chooses its cells.
    pub stable_hashes: [u64; CHUNK_ITEMS],
}

impl Chunk {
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

    /// Notes that the item at `index` has been admitted at `position`, and returns the `untracked`
    /// items that are the same item.
    #[inline(always)]
    pub fn admit(
        &mut self,
        text: &[u8],
        index: usize,
        untracked: ItemMask,
        position: usize,
    ) -> ItemMask {
        let mut same = 0;
        for other in indexes(untracked) {
            if self.stable_hashes[other] == self.stable_hashes[index]
                && self.bytes(text, other) == self.bytes(text, index)
            {
                self.positions[other] = position as u32;
                same |= 1 << other;
            }
        }
        same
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

    /// Each item's length, capped at 255. Values past the chunk's end are meaningless, but a loop
    /// of fixed length compiles to vector instructions.
    #[inline(always)]
    fn lengths(&self) -> [u8; CHUNK_ITEMS] {
        let mut lengths = [0; CHUNK_ITEMS];
        for (index, length) in lengths.iter_mut().enumerate() {
            *length =
                self.bounds[index + 1].wrapping_sub(self.bounds[index]).min(u8::MAX.into()) as u8;
        }
        lengths
    }

    /// Looks up at most [`CHUNK_ITEMS`] items, which lie in `text` from `start` and end at `ends`,
    /// and returns the tracked ones. Returns `None` if a long item's hash collides with that of
    /// another item in the table.
    #[inline(always)]
    pub fn look_up<V: Copy>(
        &mut self,
        table: &Table<V>,
        stable_keys: HashKeys,
        (text, start, ends): (&[u8], usize, &[u32]),
    ) -> Option<ItemMask> {
        self.bounds[0] = start as u32;
        self.bounds[1..=ends.len()].copy_from_slice(ends);
        // The next chunk's text is likely to be about as long as this one's.
        let end = self.bounds[ends.len()] as usize;
        prefetch(&text[end..text.len().min(2 * end - start)]);
        let all = first(ends.len());
        let table_keys = *HashKeys::of_tables();
        let lengths = self.lengths();
        let long = all & longer_than(&lengths, INLINE_BYTES as u8);
        if long == 0 {
            for (index, &length) in lengths[..ends.len().min(CHUNK_ITEMS)].iter().enumerate() {
                self.read_short(text, index, length, [table_keys, stable_keys]);
            }
            let Self { keys, table_hashes, positions, .. } = self;
            return Some(table.locate_each::<false>(all, keys, table_hashes, positions));
        }
        for index in indexes(all & !long) {
            self.read_short(text, index, lengths[index], [table_keys, stable_keys]);
        }
        let classes = by_length(long, &lengths);
        let long_hasher = LongHasher::get();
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

/// Groups long items by length, so that all items of a group are hashed and compared by the same
/// instructions.
#[inline(always)]
fn by_length(long: ItemMask, lengths: &[u8; CHUNK_ITEMS]) -> [ItemMask; 4] {
    let (over_32, over_64, over_96) =
        (longer_than(lengths, 32), longer_than(lengths, 64), longer_than(lengths, 96));
    [long & !over_32, long & over_32 & !over_64, long & over_64 & !over_96, long & over_96]
}

#[inline(always)]
fn longer_than(lengths: &[u8; CHUNK_ITEMS], limit: u8) -> ItemMask {
    let mut flags = [0; CHUNK_ITEMS];
    for (flag, &length) in flags.iter_mut().zip(lengths) {
        *flag = u8::from(length > limit);
    }
    let mut mask = 0;
    for bytes in flags.as_chunks().0.iter().rev() {
        mask = mask << 8 | ItemMask::from(gather_flags(u64::from_le_bytes(*bytes)));
    }
    mask
}
