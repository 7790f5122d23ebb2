//! From a hash to positions in a table, in six to eight bytes an item.
//!
//! A bucket has seven ways, each a one-byte tag and a position. It also counts the items
//! that found it full and went on to the next, as in Facebook's F14. A general
//! hash table would not do: its size depends on its history and its random key,
//! and it cannot be probed without a branch.

use super::item::reduce;
use super::run::{Members, RUN_ITEMS};
use crate::sketch::processor::equal_bytes;

const WAYS: usize = 7;
const ONE_PASSED: u64 = 1 << (8 * WAYS);

// What `target_bytes` resolves to rests on these two, so they never change.
const BUCKET_BYTES: usize = 24;
const UPPER_HALVES_BYTES: usize = 16;
const _: () = assert!(size_of::<Bucket>() == BUCKET_BYTES);

#[derive(Debug, Clone, Copy, Default)]
struct Bucket {
    /// One byte for each way, zero if it is free. The top byte counts the items that overflowed.
    tags: u64,
    /// The last stays zero, so that a probe with no match still has a position to read.
    positions: [u16; 8],
}

impl Bucket {
    #[inline(always)]
    fn passed(&self) -> u64 {
        self.tags / ONE_PASSED
    }

    /// A count that has saturated is no longer known, and stays.
    fn passed_step(&self) -> u64 {
        if self.passed() == 255 { 0 } else { ONE_PASSED }
    }

    /// A bit for each way with this tag.
    #[inline(always)]
    fn matches(&self, tag: u8) -> u32 {
        equal_bytes(self.tags, tag) & ((1 << WAYS) - 1)
    }

    /// The first way with this tag, else the one past them; and zero if no other place can have it.
    #[inline(always)]
    fn first_way(&self, tag: u8) -> (usize, u64) {
        let matches = self.matches(tag);
        let others = u64::from(matches & matches.wrapping_sub(1)) | self.passed();
        ((matches | 1 << WAYS).trailing_zeros() as usize, others)
    }
}

/// Never 0, so a free way is never taken for a match.
#[inline(always)]
fn tag(hash: u64) -> u8 {
    (hash as u8).max(1)
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Index {
    buckets: Box<[Bucket]>,
    /// The positions' upper halves, in a table large enough to need them.
    upper_halves: Box<[[u16; 8]]>,
}

impl Index {
    fn new(room: usize) -> Self {
        let (buckets, wide) = Self::lengths(room);
        Self {
            buckets: vec![Bucket::default(); buckets].into(),
            upper_halves: vec![[0; 8]; wide].into(),
        }
    }

    fn lengths(room: usize) -> (usize, usize) {
        // A small table packs four items to a bucket to save bytes. A larger one packs three,
        // so that fewer buckets overflow.
        let buckets = room.div_ceil(if room <= 768 { 4 } else { 3 });
        (buckets, if room > 1 << 16 { buckets } else { 0 })
    }

    pub fn bytes_for(room: usize) -> usize {
        let (buckets, wide) = Self::lengths(room);
        buckets * BUCKET_BYTES + wide * UPPER_HALVES_BYTES
    }

    /// Empties it, and gives it this room.
    pub fn reset(&mut self, room: usize) {
        if Self::lengths(room) == (self.buckets.len(), self.upper_halves.len()) {
            self.buckets.fill(Bucket::default());
        } else {
            *self = Self::new(room);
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
    fn position(&self, bucket: usize, way: usize) -> usize {
        let upper = self.upper_halves.get(bucket).map_or(0, |halves| halves[way]);
        usize::from(self.buckets[bucket].positions[way]) | usize::from(upper) << 16
    }

    /// The bucket, way and position of the first candidate that `accepts`.
    #[inline(always)]
    fn search(&self, hash: u64, accepts: impl Fn(usize) -> bool) -> Option<(usize, usize, usize)> {
        let mut at = self.home(hash);
        for _ in 0..self.buckets.len() {
            let bucket = &self.buckets[at];
            let mut matches = bucket.matches(tag(hash));
            while matches != 0 {
                let way = matches.trailing_zeros() as usize;
                let position = self.position(at, way);
                if accepts(position) {
                    return Some((at, way, position));
                }
                matches &= matches - 1;
            }
            if bucket.passed() == 0 {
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

    /// The first position that may be the item's, else 0; and zero if there can be no other.
    /// Takes no branch that depends on the item.
    #[inline(always)]
    pub fn first_candidate(&self, hash: u64) -> Option<(usize, u64)> {
        let at = self.home(hash);
        let (way, others) = self.buckets.get(at)?.first_way(tag(hash));
        Some((self.position(at, way), others))
    }

    /// [`Self::first_candidate`] for a run. Returns the items that may have another.
    #[inline(always)]
    pub fn first_candidates(
        &self,
        hashes: &[u64; RUN_ITEMS],
        positions: &mut [u32; RUN_ITEMS],
    ) -> Members {
        let (buckets, upper_halves) = (&self.buckets[..], &self.upper_halves[..]);
        let (mut homes, mut tags, mut unsure) = ([0; RUN_ITEMS], [0; RUN_ITEMS], 0);
        // This has a loop of its own so that it compiles to vector instructions.
        for index in 0..RUN_ITEMS {
            homes[index] =
                reduce((hashes[index] >> 32) as u32, buckets.len() as u32 as usize) as u32;
            tags[index] = tag(hashes[index]);
        }
        for index in (0..RUN_ITEMS).rev() {
            let Some(bucket) = buckets.get(homes[index] as usize) else { return 0 };
            let (way, others) = bucket.first_way(tags[index]);
            positions[index] = bucket.positions[way].into();
            if !upper_halves.is_empty() {
                positions[index] |= u32::from(upper_halves[homes[index] as usize][way]) << 16;
            }
            unsure = unsure << 1 | Members::from(others != 0);
        }
        unsure
    }

    /// The caller holds no more items than the index has room for, so a way is free.
    #[inline]
    pub fn insert(&mut self, hash: u64, position: usize) {
        let mut at = self.home(hash);
        loop {
            let bucket = &mut self.buckets[at];
            let way = bucket.matches(0).trailing_zeros() as usize;
            if way < WAYS {
                bucket.tags |= u64::from(tag(hash)) << (8 * way);
                bucket.positions[way] = position as u16;
                if let Some(halves) = self.upper_halves.get_mut(at) {
                    halves[way] = (position >> 16) as u16;
                }
                return;
            }
            bucket.tags += bucket.passed_step();
            at = self.next(at);
        }
    }

    pub fn remove(&mut self, hash: u64, position: usize) {
        let Some((bucket, way, _)) = self.search(hash, |found| found == position) else { return };
        self.buckets[bucket].tags &= !(0xff << (8 * way));
        let mut at = self.home(hash);
        while at != bucket {
            self.buckets[at].tags -= self.buckets[at].passed_step();
            at = self.next(at);
        }
    }
}
