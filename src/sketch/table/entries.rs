//! A hash table from items to values, which keeps its entries in insertion order.
//!
//! The entries lie in one vector, and the text of items over 15 bytes lies in one buffer. The order
//! of the entries and the bytes allocated depend only on the calls made, never on a hash, so a
//! reloaded table behaves exactly like the original.

use std::hint::select_unpredictable;

use super::index::Index;
use super::item::{INLINE_BYTES, Item};
use super::long_text::same_long_text;
use super::mask::{CHUNK_ITEMS, ItemMask, indexes};
use super::words::{HashKeys, LENGTH_SHIFT, is_long, split_words};
use crate::sketch::batch::MAX_ITEM_BYTES;
use crate::sketch::error::{Error, ensure};

const OFFSET_MASK: u64 = (1 << LENGTH_SHIFT) - 1;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Entry<V> {
    /// The item's two words. For a long item, they also hold the offset of its text.
    key: [u8; 16],
    pub value: V,
}

impl<V> Entry<V> {
    #[inline(always)]
    fn words(&self) -> [u64; 2] {
        let words = split_words(&self.key);
        if is_long(words) { [words[0], words[1] & !OFFSET_MASK] } else { words }
    }

    /// Where a long item's bytes lie in the table's text. It is `None` for a short item.
    #[inline(always)]
    fn span(&self) -> Option<std::ops::Range<usize>> {
        let words = split_words(&self.key);
        let start = (words[1] & OFFSET_MASK) as usize;
        is_long(words).then(|| start..start + usize::from((words[1] >> LENGTH_SHIFT) as u16))
    }

    #[inline(always)]
    fn item<'a>(&'a self, text: &'a [u8]) -> Item<'a> {
        let bytes = match self.span() {
            Some(span) => &text[span],
            None => &self.key[..usize::from(self.key[15] & 15)],
        };
        Item { words: self.words(), bytes }
    }
}

#[inline(always)]
pub(super) fn key(words: [u64; 2], offset: usize) -> [u8; 16] {
    (u128::from(words[0]) | u128::from(words[1] | offset as u64) << 64).to_le_bytes()
}

#[derive(Debug)]
pub(crate) struct Table<V> {
    entries: Vec<Entry<V>>,
    index: Index,
    keys: &'static HashKeys,
    /// The text of the long items, including that of items that have been removed.
    text: Vec<u8>,
    /// The part of `text` that belongs to items still in the table.
    long_text_bytes: usize,
    /// The most entries that the table allocates, except for a moment during a merge.
    limit: usize,
}

impl<V: Copy> Clone for Table<V> {
    /// Keeps the unused capacity, because the memory allocated is part of a sketch's state.
    fn clone(&self) -> Self {
        Self {
            entries: copy_with_capacity(&self.entries, self.entries.capacity()),
            index: self.index.clone(),
            text: copy_with_capacity(&self.text, self.text.capacity()),
            ..*self
        }
    }
}

fn copy_with_capacity<T: Copy>(items: &[T], allocated: usize) -> Vec<T> {
    let mut copy = Vec::with_capacity(allocated);
    copy.extend_from_slice(items);
    copy
}

/// How many entries to allocate for `len` items. The allocation doubles, and its last step goes
/// straight to the limit.
pub(crate) fn allocation_for(len: usize, limit: usize) -> usize {
    match len.next_power_of_two() {
        _ if len == 0 => 0,
        allocated if len <= limit && allocated + allocated / 2 >= limit => limit,
        allocated => allocated,
    }
}

/// The most entries that stay allocated for `len` items. The table shrinks later than it grows, so
/// that one item that comes and goes does not resize it each time.
pub(crate) fn max_allocation(len: usize) -> usize {
    if len == 0 { 0 } else { 4 * len + 8 }
}

/// How many items stay when a table overflows. A purge costs a pass over the table, so it evicts an
/// eighth at once. That costs eight steps for each admission, and makes the error bound only 8/7 as
/// wide.
pub(crate) fn kept_by_purge(capacity: usize) -> usize {
    capacity - capacity / 8
}

/// How many bytes of text to allocate. The spare bytes amortise the next repacking, which is a pass
/// over all `len` entries.
fn text_allocation_for(text_bytes: usize, len: usize) -> usize {
    if text_bytes == 0 { 0 } else { text_bytes + text_bytes / 8 + len }
}

/// The most bytes of text that stay allocated.
pub(crate) fn max_text_allocation(text_bytes: usize, len: usize) -> usize {
    2 * text_bytes + 4 * len
}

impl<V: Copy> Table<V> {
    pub fn new(limit: usize) -> Self {
        Self {
            entries: Vec::new(),
            index: Index::default(),
            keys: HashKeys::of_tables(),
            text: Vec::new(),
            long_text_bytes: 0,
            limit,
        }
    }

    /// Rebuilds a stored table of `len` rows, with a text buffer of the sizes that
    /// [`Self::text_usage`] returned.
    pub fn restore<'a>(
        limit: usize,
        len: usize,
        (text_used, text_reserved): (usize, usize),
        rows: impl Iterator<Item = Result<(Item<'a>, V), Error>>,
    ) -> Result<Self, Error> {
        let mut table = Self::new(limit);
        table.reindex(allocation_for(len, limit));
        table.text.reserve_exact(text_reserved);
        for row in rows.take(len) {
            let (item, value) = row?;
            let fits = !item.is_long() || table.text.len() + item.bytes.len() <= text_reserved;
            ensure(fits, "its text does not fit the buffer declared")?;
            ensure(table.find(item).is_none(), "an item appears twice")?;
            table.push(item, value);
        }
        ensure(
            (table.text.len()..=text_reserved).contains(&text_used)
                && text_reserved <= max_text_allocation(table.long_text_bytes, len),
            "its text does not fit the buffer declared",
        )?;
        table.text.resize(text_used, 0);
        Ok(table)
    }

    /// The bytes of text that are used, and those that are allocated.
    pub fn text_usage(&self) -> (usize, usize) {
        (self.text.len(), self.text.capacity())
    }

    /// The number of entries allocated. It follows from the length, except after
    /// [`Self::swap_remove`].
    pub fn allocated(&self) -> usize {
        self.entries.capacity()
    }

    pub fn restore_allocation(&mut self, allocated: u64) -> Result<(), Error> {
        let allowed = self.allocated()..=max_allocation(self.len()).min(self.limit);
        let allocated =
            usize::try_from(allocated).ok().filter(|allocated| allowed.contains(allocated));
        self.reindex(allocated.ok_or_else(|| Error::export("its table has the wrong size"))?);
        Ok(())
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline(always)]
    pub fn find(&self, item: Item<'_>) -> Option<usize> {
        self.index.find(
            self.keys.hash(item.words),
            #[inline(always)]
            |position| {
                let entry = &self.entries[position];
                entry.words() == item.words
                    && entry.span().is_none_or(|span| same_long_text(&self.text[span], item.bytes))
            },
        )
    }

    /// Looks up the items in `mask` by their words, and returns those that were found. It
    /// nearly never branches on the outcome. The caller must still compare a long item's text.
    #[inline(always)]
    pub(super) fn locate_each<const MAY_BE_LONG: bool>(
        &self,
        mask: ItemMask,
        keys: &[[u8; 16]; CHUNK_ITEMS],
        hashes: &[u64; CHUNK_ITEMS],
        positions: &mut [u32; CHUNK_ITEMS],
    ) -> ItemMask {
        let entries = &self.entries[..];
        let ambiguous = self.index.first_candidates(hashes, positions);
        let mut found = 0;
        for (key, &position) in keys.iter().zip(&*positions).rev() {
            // A candidate's position is out of range only if the table is empty.
            let Some(entry) = entries.get(position as usize) else { return 0 };
            let is_found = if MAY_BE_LONG {
                let (ours, theirs) = (split_words(&entry.key), split_words(key));
                let kept = select_unpredictable(is_long(theirs), !OFFSET_MASK, !0);
                (ours[0] ^ theirs[0]) | (ours[1] & kept ^ theirs[1]) == 0
            } else {
                entry.key == *key
            };
            found = found << 1 | ItemMask::from(is_found);
        }
        for index in indexes(mask & ambiguous & !found) {
            let words = split_words(&keys[index]);
            if let Some(position) =
                self.index.find(hashes[index], |at| entries[at].words() == words)
            {
                positions[index] = position as u32;
                found |= 1 << index;
            }
        }
        found & mask
    }

    #[inline(always)]
    pub fn change_each(&mut self, positions: impl Iterator<Item = usize>, change: impl Fn(&mut V)) {
        let entries = &mut self.entries[..];
        positions.for_each(|position| change(&mut entries[position].value));
    }

    /// Whether the entry at `position` is the long item with these bytes.
    #[inline(always)]
    pub fn has_text(&self, position: usize, bytes: &[u8]) -> bool {
        let Some(span) = self.entries[position].span() else { return false };
        same_long_text(&self.text[span], bytes)
    }

    /// Looks up a short item without a branch on the outcome. Returns the value of some entry, and
    /// whether that entry is the item's. In the rare case that one probe cannot tell, it returns
    /// `None`, and the caller must use [`Self::find`].
    #[inline(always)]
    pub fn probe(&mut self, words: [u64; 2]) -> Option<(&mut V, bool)> {
        let (position, others) = self.index.first_candidate(self.keys.hash(words))?;
        let entry = self.entries.get_mut(position)?;
        let key = split_words(&entry.key);
        let difference = (key[0] ^ words[0]) | (key[1] ^ words[1]);
        // The answer is certain if the key matches or if there is no other candidate. Written as
        // two tests, this would compile to two branches.
        (difference.min(others) == 0).then_some((&mut entry.value, difference == 0))
    }

    #[inline(always)]
    pub fn get(&self, item: Item<'_>) -> Option<V> {
        self.find(item).map(|position| self.entries[position].value)
    }

    #[inline(always)]
    pub fn get_mut(&mut self, item: Item<'_>) -> Option<&mut V> {
        self.find(item).map(|position| &mut self.entries[position].value)
    }

    #[inline(always)]
    pub fn value(&self, position: usize) -> V {
        self.entries[position].value
    }

    #[inline(always)]
    pub fn value_mut(&mut self, position: usize) -> &mut V {
        &mut self.entries[position].value
    }

    pub fn iter(&self) -> impl Iterator<Item = (Item<'_>, V)> {
        self.entries.iter().map(|entry| (entry.item(&self.text), entry.value))
    }

    pub fn values(&self) -> impl Iterator<Item = V> {
        self.entries.iter().map(|entry| entry.value)
    }

    pub fn for_each_mut(&mut self, mut change: impl FnMut(Item<'_>, &mut V)) {
        for entry in &mut self.entries {
            let before = *entry;
            change(before.item(&self.text), &mut entry.value);
        }
    }

    /// Adds an item that is not in the table.
    #[inline]
    pub fn push(&mut self, item: Item<'_>, value: V) {
        if self.len() == self.entries.capacity() {
            self.reindex(allocation_for(self.len() + 1, self.limit));
        }
        let key = self.store(item);
        self.index.insert(self.keys.hash(item.words), self.len());
        self.entries.push(Entry { key, value });
    }

    /// Replaces the entry at `position` with an item that is not in the table.
    pub fn replace(&mut self, position: usize, item: Item<'_>, value: V) {
        let old = &mut self.entries[position];
        self.index.remove(self.keys.hash(old.words()), position);
        self.long_text_bytes -= old.span().map_or(0, |span| span.len());
        old.key = [0; 16];
        self.entries[position] = Entry { key: self.store(item), value };
        self.index.insert(self.keys.hash(item.words), position);
        self.release_text();
    }

    /// Removes one entry, and moves the last entry into its position.
    pub fn swap_remove(&mut self, position: usize) {
        let removed = self.entries.swap_remove(position);
        self.index.remove(self.keys.hash(removed.words()), position);
        self.long_text_bytes -= removed.span().map_or(0, |span| span.len());
        if let Some(moved) = self.entries.get(position) {
            let hash = self.keys.hash(moved.words());
            self.index.remove(hash, self.entries.len());
            self.index.insert(hash, position);
        }
        if self.allocated() > max_allocation(self.len()) {
            self.reindex(allocation_for(self.len(), self.limit));
        }
        self.release_text();
    }

    /// Marks the `count` entries of lowest rank. Among equal ranks, earlier entries are marked
    /// first.
    pub fn mark_lowest<R: Ord + Copy>(&self, count: usize, rank: impl Fn(V) -> R) -> Vec<bool> {
        let ranks: Vec<R> = self.values().map(rank).collect();
        let Some(last) = count.min(self.len()).checked_sub(1) else {
            return vec![false; self.len()];
        };
        let mut sorted = ranks.clone();
        let (below, &mut cut, _) = sorted.select_nth_unstable(last);
        let mut ties = 1 + below.iter().filter(|rank| **rank == cut).count();
        let marks = ranks.into_iter().map(|rank| {
            let tied = (rank == cut) & (ties > 0);
            ties -= usize::from(tied);
            tied | (rank < cut)
        });
        marks.collect()
    }

    /// Removes the marked entries, and keeps the rest in order.
    pub fn remove(&mut self, marks: &[bool], mut removed: impl FnMut(Item<'_>, V)) {
        let mut kept = 0;
        for (position, &marked) in marks.iter().enumerate() {
            let entry = self.entries[position];
            if marked {
                removed(entry.item(&self.text), entry.value);
                self.long_text_bytes -= entry.span().map_or(0, |span| span.len());
            } else {
                self.entries[kept] = entry;
                kept += 1;
            }
        }
        self.entries.truncate(kept);
        self.reindex(allocation_for(kept, self.limit));
        self.release_text();
    }

    /// Removes the `count` entries of lowest rank, and passes each to `evicted`.
    pub fn evict<R: Ord + Copy>(
        &mut self,
        count: usize,
        rank: impl Fn(V) -> R,
        evicted: impl FnMut(Item<'_>, V),
    ) {
        self.remove(&self.mark_lowest(count, rank), evicted);
    }

    /// Makes this table the union of both. An item's new value is the `sum` of its old ones.
    pub fn union_with(&mut self, other: &Self, sum: impl Fn(Item<'_>, Option<V>, Option<V>) -> V) {
        self.union_unindexed(other, sum);
        if self.len() >= self.limit {
            self.reindex(allocation_for(self.len(), self.limit));
        }
    }

    /// Like [`Self::union_with`], but if the union reaches the limit, its index is not rebuilt. The
    /// table then cannot be searched until [`Self::remove`] has been called. That halves the time
    /// of a large merge.
    pub fn union_unindexed(
        &mut self,
        other: &Self,
        sum: impl Fn(Item<'_>, Option<V>, Option<V>) -> V,
    ) {
        const ABSENT: u32 = u32::MAX;
        let (mut partners, mut new) = (vec![ABSENT; self.len()], Vec::new());
        for ((item, _), theirs) in other.iter().zip(0..) {
            match self.find(item) {
                Some(ours) => partners[ours] = theirs,
                None => new.push(theirs),
            }
        }
        let mut partners =
            partners.into_iter().map(|at| other.entries.get(at as usize).map(|it| it.value));
        self.for_each_mut(|item, value| {
            *value = sum(item, Some(*value), partners.next().flatten())
        });
        let overflows = self.len() + new.len() >= self.limit;
        if overflows {
            self.entries.reserve_exact(new.len());
        }
        for entry in new.into_iter().map(|at| &other.entries[at as usize]) {
            let item = entry.item(&other.text);
            let value = sum(item, None, Some(entry.value));
            if overflows {
                let key = self.store(item);
                self.entries.push(Entry { key, value });
            } else {
                self.push(item, value);
            }
        }
    }

    /// Allocates `len` entries at once. This is only for temporary tables, because a sketch's
    /// allocation must follow from its items.
    pub fn reserve(&mut self, len: usize) {
        if len > self.entries.capacity() {
            self.reindex(len);
        }
    }

    fn reindex(&mut self, allocated: usize) {
        self.entries.shrink_to(allocated);
        self.entries.reserve_exact(allocated - self.len());
        self.index.reset(allocated);
        for (position, entry) in self.entries.iter().enumerate() {
            self.index.insert(self.keys.hash(entry.words()), position);
        }
    }

    /// Returns the item's key, after copying a long item's bytes into the text buffer.
    #[inline]
    fn store(&mut self, item: Item<'_>) -> [u8; 16] {
        if !item.is_long() {
            return key(item.words, 0);
        }
        self.long_text_bytes += item.bytes.len();
        if self.text.len() + item.bytes.len() > self.text.capacity() {
            self.repack_text();
        }
        let offset = self.text.len();
        self.text.extend_from_slice(item.bytes);
        key(item.words, offset)
    }

    fn release_text(&mut self) {
        if self.text.capacity() > max_text_allocation(self.long_text_bytes, self.len()) {
            self.repack_text();
        }
    }

    fn repack_text(&mut self) {
        let mut text = Vec::with_capacity(text_allocation_for(self.long_text_bytes, self.len()));
        for entry in &mut self.entries {
            if let Some(span) = entry.span() {
                entry.key = key(entry.words(), text.len());
                text.extend_from_slice(&self.text[span]);
            }
        }
        self.text = text;
    }

    pub fn long_text_bytes(&self) -> usize {
        self.long_text_bytes
    }

    pub fn memory_bytes(&self) -> usize {
        Self::allocation_bytes(self.entries.capacity()) + self.text.capacity()
    }

    fn allocation_bytes(allocated: usize) -> usize {
        allocated * size_of::<Entry<V>>() + Index::bytes_for(allocated)
    }

    /// The heap size of a full table whose items have `item_bytes` each. The caller states the size
    /// of an entry, so that a change to the struct cannot alter what `target_bytes` resolves to.
    pub fn full_bytes<const ENTRY_BYTES: usize>(limit: usize, item_bytes: usize) -> usize {
        const { assert!(size_of::<Entry<V>>() <= ENTRY_BYTES) };
        let text = if item_bytes > INLINE_BYTES { limit * item_bytes } else { 0 };
        limit * ENTRY_BYTES + Index::bytes_for(limit) + text_allocation_for(text, limit)
    }

    /// The most that the heap can grow when `items` new items are added, of which the long ones
    /// have `long_bytes` in all.
    pub fn growth_bound(&self, items: usize, long_bytes: usize) -> usize {
        let len = self.len().saturating_add(items).min(self.limit);
        let text_bytes = self.long_text_bytes.saturating_add(long_bytes).min(len * MAX_ITEM_BYTES);
        let text = if long_bytes == 0 { 0 } else { text_allocation_for(text_bytes, len) };
        Self::allocation_bytes(allocation_for(len, self.limit))
            .saturating_sub(Self::allocation_bytes(self.entries.capacity()))
            + text.saturating_sub(self.text.capacity())
    }
}
