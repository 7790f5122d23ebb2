//! A hash index from items to their positions in a table, in six to eight bytes an item.
//!
//! A bucket has seven slots, each with a one-byte tag and a position. It also counts the items that
//! found it full and overflowed to the next bucket, as in Facebook's F14. A general hash table
//! would not do: its size depends on its history and its random key, and it cannot be probed
//! without a branch.

use super::mask::{CHUNK_ITEMS, ItemMask};
use super::words::reduce;
use crate::sketch::processor::equal_bytes;

const SLOTS: usize = 7;
const ONE_OVERFLOW: u64 = 1 << (8 * SLOTS);

// The sizes that `target_bytes` resolves to depend on these two, so they must never change.
const BUCKET_BYTES: usize = 24;
const UPPER_HALVES_BYTES: usize = 16;
const _: () = assert!(size_of::<Bucket>() == BUCKET_BYTES);

#[derive(Debug, Clone, Copy, Default)]
struct Bucket {
    /// One byte for each slot, which is zero if the slot is free. The top byte counts the items
    /// that overflowed.
    tags: u64,
    /// The eighth position stays zero, so that a probe with no match still has one to read.
    positions: [u16; 8],
}

impl Bucket {
    #[inline(always)]
    fn overflow_count(&self) -> u64 {
        self.tags / ONE_OVERFLOW
    }

    /// What one item adds to the overflow count. A count that has saturated is unknown, so it never
    /// changes again.
    fn overflow_step(&self) -> u64 {
        if self.overflow_count() == 255 { 0 } else { ONE_OVERFLOW }
    }

    /// A mask of the slots that have this tag.
    #[inline(always)]
    fn matches(&self, tag: u8) -> u32 {
        equal_bytes(self.tags, tag) & ((1 << SLOTS) - 1)
    }

    /// Returns the first slot with this tag, or the eighth if there is none. The second value is
    /// zero if the item cannot be in any other slot or bucket.
    #[inline(always)]
    fn first_slot(&self, tag: u8) -> (usize, u64) {
        let matches = self.matches(tag);
        let others = u64::from(matches & matches.wrapping_sub(1)) | self.overflow_count();
        ((matches | 1 << SLOTS).trailing_zeros() as usize, others)
    }
}

/// A tag is never 0, so a free slot never matches.
#[inline(always)]
fn tag(hash: u64) -> u8 {
    (hash as u8).max(1)
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Index {
    buckets: Box<[Bucket]>,
    /// The upper 16 bits of each position. It is empty unless the table is large enough to need
    /// them.
    upper_halves: Box<[[u16; 8]]>,
}

impl Index {
    fn new(allocated: usize) -> Self {
        let (buckets, wide) = Self::lengths(allocated);
        Self {
            buckets: vec![Bucket::default(); buckets].into(),
            upper_halves: vec![[0; 8]; wide].into(),
        }
    }

    /// The lengths of `buckets` and of `upper_halves` for a table of this many entries.
    fn lengths(allocated: usize) -> (usize, usize) {
        // A small table packs four items to a bucket to save bytes. A larger one packs three,
        // so that fewer buckets overflow.
        let buckets = allocated.div_ceil(if allocated <= 768 { 4 } else { 3 });
        (buckets, if allocated > 1 << 16 { buckets } else { 0 })
    }

    pub fn bytes_for(allocated: usize) -> usize {
        let (buckets, wide) = Self::lengths(allocated);
        buckets * BUCKET_BYTES + wide * UPPER_HALVES_BYTES
    }

    /// Empties the index, and sizes it for a table of this many entries.
    pub fn reset(&mut self, allocated: usize) {
        if Self::lengths(allocated) == (self.buckets.len(), self.upper_halves.len()) {
            self.buckets.fill(Bucket::default());
        } else {
            *self = Self::new(allocated);
        }
    }

    #[inline(always)]
    fn home(&self, hash: u64) -> usize {
        reduce((hash >> 32) as u32, self.buckets.len())
    }

    #[inline(always)]
    fn next(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() { 0 } else { bucket + 1 }
    }

    #[inline(always)]
    fn position(&self, bucket: usize, slot: usize) -> usize {
        let upper = self.upper_halves.get(bucket).map_or(0, |halves| halves[slot]);
        usize::from(self.buckets[bucket].positions[slot]) | usize::from(upper) << 16
    }

    /// The bucket, slot and position of the first candidate for which `accepts` is true.
    #[inline(always)]
    fn search(&self, hash: u64, accepts: impl Fn(usize) -> bool) -> Option<(usize, usize, usize)> {
        let mut at = self.home(hash);
        for _ in 0..self.buckets.len() {
            let bucket = &self.buckets[at];
            let mut matches = bucket.matches(tag(hash));
            while matches != 0 {
                let slot = matches.trailing_zeros() as usize;
                let position = self.position(at, slot);
                if accepts(position) {
                    return Some((at, slot, position));
                }
                matches &= matches - 1;
            }
            if bucket.overflow_count() == 0 {
                break;
            }
            at = self.next(at);
        }
        None
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, accepts: impl Fn(usize) -> bool) -> Option<usize> {
        self.search(hash, accepts).map(|(.., position)| position)
    }

    /// Returns the first position that may be the item's, or 0 if there is none. The second value
    /// is zero if there can be no other candidate. No branch depends on the item.
    #[inline(always)]
    pub fn first_candidate(&self, hash: u64) -> Option<(usize, u64)> {
        let at = self.home(hash);
        let (slot, others) = self.buckets.get(at)?.first_slot(tag(hash));
        Some((self.position(at, slot), others))
    }

    /// [`Self::first_candidate`] for a whole chunk. Returns the items that may have another
    /// candidate.
    #[inline(always)]
    pub fn first_candidates(
        &self,
        hashes: &[u64; CHUNK_ITEMS],
        positions: &mut [u32; CHUNK_ITEMS],
    ) -> ItemMask {
        let (buckets, upper_halves) = (&self.buckets[..], &self.upper_halves[..]);
        let (mut homes, mut tags, mut ambiguous) = ([0; CHUNK_ITEMS], [0; CHUNK_ITEMS], 0);
        // This has a loop of its own so that it compiles to vector instructions.
        for index in 0..CHUNK_ITEMS {
            homes[index] =
                reduce((hashes[index] >> 32) as u32, buckets.len() as u32 as usize) as u32;
            tags[index] = tag(hashes[index]);
        }
        for index in (0..CHUNK_ITEMS).rev() {
            let Some(bucket) = buckets.get(homes[index] as usize) else { return 0 };
            let (slot, others) = bucket.first_slot(tags[index]);
            positions[index] = bucket.positions[slot].into();
            if !upper_halves.is_empty() {
                positions[index] |= u32::from(upper_halves[homes[index] as usize][slot]) << 16;
            }
            ambiguous = ambiguous << 1 | ItemMask::from(others != 0);
        }
        ambiguous
    }

    /// The table never holds more items than the index was sized for, so some slot is free.
    #[inline]
    pub fn insert(&mut self, hash: u64, position: usize) {
        let mut at = self.home(hash);
        loop {
            let bucket = &mut self.buckets[at];
            let slot = bucket.matches(0).trailing_zeros() as usize;
            if slot < SLOTS {
                bucket.tags |= u64::from(tag(hash)) << (8 * slot);
                bucket.positions[slot] = position as u16;
                if let Some(halves) = self.upper_halves.get_mut(at) {
                    halves[slot] = (position >> 16) as u16;
                }
                return;
            }
            bucket.tags += bucket.overflow_step();
            at = self.next(at);
        }
    }

    pub fn remove(&mut self, hash: u64, position: usize) {
        let Some((bucket, slot, _)) = self.search(hash, |found| found == position) else { return };
        self.buckets[bucket].tags &= !(0xff << (8 * slot));
        let mut at = self.home(hash);
        while at != bucket {
            self.buckets[at].tags -= self.buckets[at].overflow_step();
            at = self.next(at);
        }
    }
}
