//! Items with a value each, in the order in which they came.
//!
//! Entries are flat, and items of over 15 bytes lie in one buffer of text. The
//! order of the entries and the bytes allocated depend only on the calls made,
//! never on a hash, so a reloaded table goes on exactly as the original.

use std::hint::select_unpredictable;

use super::index::Index;
use super::item::{HashKeys, INLINE_BYTES, Item, LENGTH_SHIFT, is_long, split_words};
use super::long_text::same_long_text;
use super::run::{Members, RUN_ITEMS, indexes};
use crate::sketch::batch::MAX_ITEM_BYTES;
use crate::sketch::error::{Error, ensure};

const OFFSET_MASK: u64 = (1 << LENGTH_SHIFT) - 1;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Entry<V> {
    /// The item's words; a long item's also hold where its text starts.
    key: [u8; 16],
    pub value: V,
}

impl<V> Entry<V> {
    #[inline(always)]
    fn words(&self) -> [u64; 2] {
        let words = split_words(&self.key);
        if is_long(words) { [words[0], words[1] & !OFFSET_MASK] } else { words }
    }

    /// Where a long item's text is.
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
    /// The text of the long items, including that of items since removed.
    text: Vec<u8>,
    held_text_bytes: usize,
    /// The size at which growth stops. A merge passes it for a moment.
    limit: usize,
}

impl<V: Copy> Clone for Table<V> {
    /// Keeps the spare room, which is part of the state.
    fn clone(&self) -> Self {
        Self {
            entries: copy_with_room(&self.entries, self.entries.capacity()),
            index: self.index.clone(),
            text: copy_with_room(&self.text, self.text.capacity()),
            ..*self
        }
    }
}

fn copy_with_room<T: Copy>(items: &[T], room: usize) -> Vec<T> {
    let mut copy = Vec::with_capacity(room);
    copy.extend_from_slice(items);
    copy
}

/// The entries allocated for `len` items: doubling, with one last step to the limit.
pub(crate) fn room_for(len: usize, limit: usize) -> usize {
    match len.next_power_of_two() {
        _ if len == 0 => 0,
        room if len <= limit && room + room / 2 >= limit => limit,
        room => room,
    }
}

/// The most entries that stay allocated for `len` items. Shrinking later than growing keeps one
/// item that comes and goes from resizing the table each time.
pub(crate) fn most_room(len: usize) -> usize {
    if len == 0 { 0 } else { 4 * len + 8 }
}

/// The items that stay when a table overflows. A purge costs a pass over the table, so it frees
/// an eighth at once: that is eight steps for each admission, for a bound only 8/7 as wide.
pub(crate) fn kept_by_purge(capacity: usize) -> usize {
    capacity - capacity / 8
}

/// The text to allocate, with enough spare to pay for the next pass over the entries.
fn text_room_for(live_bytes: usize, len: usize) -> usize {
    if live_bytes == 0 { 0 } else { live_bytes + live_bytes / 8 + len }
}

/// The most text that stays allocated.
pub(crate) fn text_room_limit(live_bytes: usize, len: usize) -> usize {
    2 * live_bytes + 4 * len
}

impl<V: Copy> Table<V> {
    pub fn new(limit: usize) -> Self {
        Self {
            entries: Vec::new(),
            index: Index::default(),
            keys: HashKeys::of_tables(),
            text: Vec::new(),
            held_text_bytes: 0,
            limit,
        }
    }

    /// A table of `rows`, which are `len` in all, with its text buffer as [`Self::text_room`] gave.
    pub fn restore<'a>(
        limit: usize,
        len: usize,
        (text_used, text_reserved): (usize, usize),
        rows: impl Iterator<Item = Result<(Item<'a>, V), Error>>,
    ) -> Result<Self, Error> {
        let mut table = Self::new(limit);
        table.reindex(room_for(len, limit));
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
                && text_reserved <= text_room_limit(table.held_text_bytes, len),
            "its text does not fit the buffer declared",
        )?;
        table.text.resize(text_used, 0);
        Ok(table)
    }

    /// The bytes of text used and allocated.
    pub fn text_room(&self) -> (usize, usize) {
        (self.text.len(), self.text.capacity())
    }

    /// The entries allocated. Only after [`Self::swap_remove`] does it not follow from the length.
    pub fn room(&self) -> usize {
        self.entries.capacity()
    }

    pub fn restore_room(&mut self, room: u64) -> Result<(), Error> {
        let allowed = self.room()..=most_room(self.len()).min(self.limit);
        let room = usize::try_from(room).ok().filter(|room| allowed.contains(room));
        self.reindex(room.ok_or_else(|| Error::export("its table has the wrong size"))?);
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

    /// Finds the entries with the words of a run's `members`, nearly always without a branch on the
    /// outcome, and returns those found. A long item's text is yet to be compared.
    #[inline(always)]
    pub(super) fn locate_each<const MAY_BE_LONG: bool>(
        &self,
        members: Members,
        keys: &[[u8; 16]; RUN_ITEMS],
        hashes: &[u64; RUN_ITEMS],
        positions: &mut [u32; RUN_ITEMS],
    ) -> Members {
        let (entries, unsure, mut found) =
            (&self.entries[..], self.index.first_candidates(hashes, positions), 0);
        for (key, &position) in keys.iter().zip(&*positions).rev() {
            // Only an empty table lacks a position.
            let Some(entry) = entries.get(position as usize) else { return 0 };
            let is_found = if MAY_BE_LONG {
                let (ours, theirs) = (split_words(&entry.key), split_words(key));
                let kept = select_unpredictable(is_long(theirs), !OFFSET_MASK, !0);
                (ours[0] ^ theirs[0]) | (ours[1] & kept ^ theirs[1]) == 0
            } else {
                entry.key == *key
            };
            found = found << 1 | Members::from(is_found);
        }
        for index in indexes(members & unsure & !found) {
            let words = split_words(&keys[index]);
            if let Some(position) =
                self.index.find(hashes[index], |at| entries[at].words() == words)
            {
                positions[index] = position as u32;
                found |= 1 << index;
            }
        }
        found & members
    }

    #[inline(always)]
    pub fn change_each(&mut self, positions: impl Iterator<Item = usize>, change: impl Fn(&mut V)) {
        let entries = &mut self.entries[..];
        positions.for_each(|position| change(&mut entries[position].value));
    }

    /// Whether the long item at a position is this one.
    #[inline(always)]
    pub fn has_text(&self, position: usize, bytes: &[u8]) -> bool {
        self.entries[position].span().is_some_and(|span| same_long_text(&self.text[span], bytes))
    }

    /// Looks for a short item without a branch on the outcome. Returns some entry's value, and
    /// whether that entry is the item's. Rarely it cannot tell: on `None`, use [`Self::find`].
    #[inline(always)]
    pub fn probe(&mut self, words: [u64; 2]) -> Option<(&mut V, bool)> {
        let (position, others) = self.index.first_candidate(self.keys.hash(words))?;
        let entry = self.entries.get_mut(position)?;
        let key = split_words(&entry.key);
        let difference = (key[0] ^ words[0]) | (key[1] ^ words[1]);
        // Either being zero settles it. Written as two tests, it would compile to two branches.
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
            self.reindex(room_for(self.len() + 1, self.limit));
        }
        let key = self.store(item);
        self.index.insert(self.keys.hash(item.words), self.len());
        self.entries.push(Entry { key, value });
    }

    /// Gives a position to an item that is not in the table.
    pub fn replace(&mut self, position: usize, item: Item<'_>, value: V) {
        let old = &mut self.entries[position];
        self.index.remove(self.keys.hash(old.words()), position);
        self.held_text_bytes -= old.span().map_or(0, |span| span.len());
        old.key = [0; 16];
        self.entries[position] = Entry { key: self.store(item), value };
        self.index.insert(self.keys.hash(item.words), position);
        self.release_text();
    }

    /// Removes one entry, and gives its position to the last.
    pub fn swap_remove(&mut self, position: usize) {
        let removed = self.entries.swap_remove(position);
        self.index.remove(self.keys.hash(removed.words()), position);
        self.held_text_bytes -= removed.span().map_or(0, |span| span.len());
        if let Some(moved) = self.entries.get(position) {
            let hash = self.keys.hash(moved.words());
            self.index.remove(hash, self.entries.len());
            self.index.insert(hash, position);
        }
        if self.room() > most_room(self.len()) {
            self.reindex(room_for(self.len(), self.limit));
        }
        self.release_text();
    }

    /// Marks the `count` entries of least rank, the earliest first among equals.
    pub fn least<R: Ord + Copy>(&self, count: usize, rank: impl Fn(V) -> R) -> Vec<bool> {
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
                self.held_text_bytes -= entry.span().map_or(0, |span| span.len());
            } else {
                self.entries[kept] = entry;
                kept += 1;
            }
        }
        self.entries.truncate(kept);
        self.reindex(room_for(kept, self.limit));
        self.release_text();
    }

    /// Removes the `count` entries of least rank.
    pub fn evict<R: Ord + Copy>(
        &mut self,
        count: usize,
        rank: impl Fn(V) -> R,
        evicted: impl FnMut(Item<'_>, V),
    ) {
        self.remove(&self.least(count, rank), evicted);
    }

    /// Gives every item of either table the `sum` of what the two hold for it.
    pub fn unite(&mut self, other: &Self, sum: impl Fn(Item<'_>, Option<V>, Option<V>) -> V) {
        self.unite_before_removal(other, sum);
        if self.len() >= self.limit {
            self.reindex(room_for(self.len(), self.limit));
        }
    }

    /// The same, but a table that reaches its limit cannot be searched until [`Self::remove`] has
    /// indexed it anew. That saves a large table half of a merge's time.
    pub fn unite_before_removal(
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

    /// Makes room for `len` items at once, in a table whose size is not part of any state.
    pub fn reserve(&mut self, len: usize) {
        if len > self.entries.capacity() {
            self.reindex(len);
        }
    }

    fn reindex(&mut self, room: usize) {
        self.entries.shrink_to(room);
        self.entries.reserve_exact(room - self.len());
        self.index.reset(room);
        for (position, entry) in self.entries.iter().enumerate() {
            self.index.insert(self.keys.hash(entry.words()), position);
        }
    }

    #[inline]
    fn store(&mut self, item: Item<'_>) -> [u8; 16] {
        if !item.is_long() {
            return key(item.words, 0);
        }
        self.held_text_bytes += item.bytes.len();
        if self.text.len() + item.bytes.len() > self.text.capacity() {
            self.repack_text();
        }
        let offset = self.text.len();
        self.text.extend_from_slice(item.bytes);
        key(item.words, offset)
    }

    fn release_text(&mut self) {
        if self.text.capacity() > text_room_limit(self.held_text_bytes, self.len()) {
            self.repack_text();
        }
    }

    fn repack_text(&mut self) {
        let mut text = Vec::with_capacity(text_room_for(self.held_text_bytes, self.len()));
        for entry in &mut self.entries {
            if let Some(span) = entry.span() {
                entry.key = key(entry.words(), text.len());
                text.extend_from_slice(&self.text[span]);
            }
        }
        self.text = text;
    }

    pub fn held_text_bytes(&self) -> usize {
        self.held_text_bytes
    }

    pub fn memory_bytes(&self) -> usize {
        Self::room_bytes(self.entries.capacity()) + self.text.capacity()
    }

    fn room_bytes(room: usize) -> usize {
        room * size_of::<Entry<V>>() + Index::bytes_for(room)
    }

    /// The heap of `len` entries, without their text.
    fn entry_bytes(len: usize, limit: usize) -> usize {
        Self::room_bytes(room_for(len, limit))
    }

    /// The heap of a full table whose items have `item_bytes` each. The caller states the size of
    /// an entry, so that no change of layout can alter what `target_bytes` resolves to.
    pub fn full_bytes<const ENTRY_BYTES: usize>(limit: usize, item_bytes: usize) -> usize {
        const { assert!(size_of::<Entry<V>>() <= ENTRY_BYTES) };
        let text = if item_bytes > INLINE_BYTES { limit * item_bytes } else { 0 };
        limit * ENTRY_BYTES + Index::bytes_for(limit) + text_room_for(text, limit)
    }

    /// The most that the heap grows by `items` new items, whose long ones have `long_bytes`.
    pub fn growth_bound(&self, items: usize, long_bytes: usize) -> usize {
        let len = self.len().saturating_add(items).min(self.limit);
        let live_bytes = self.held_text_bytes.saturating_add(long_bytes).min(len * MAX_ITEM_BYTES);
        let text = if long_bytes == 0 { 0 } else { text_room_for(live_bytes, len) };
        Self::entry_bytes(len, self.limit).saturating_sub(Self::room_bytes(self.entries.capacity()))
            + text.saturating_sub(self.text.capacity())
    }
}
