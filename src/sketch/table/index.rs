//! From a hash to positions in a table, in six to eight bytes an item.
//!
//! A bucket has seven ways, each a one-byte tag and a position. It also counts the items
//! that found it full and went on to the next, as in Facebook's F14. A general
//! hash table would not do: its size depends on its history and its random key,
//! and it cannot be probed without a branch.

use super::item::reduce;

const WAYS: usize = 7;
const ONE_PASSED: u64 = 1 << (8 * WAYS);
const LOW_BITS: u64 = 0x0001_0101_0101_0101;
const HIGH_BITS: u64 = LOW_BITS << 7;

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

    /// The high bit of each way with this tag, and rarely of a way after one.
    #[inline(always)]
    fn matches(&self, tag: u8) -> u64 {
        let difference = self.tags ^ (LOW_BITS * u64::from(tag));
        difference.wrapping_sub(LOW_BITS) & !difference & HIGH_BITS
    }
}

/// Never 0 or 1, so a free way is never taken for a match.
#[inline(always)]
fn tag(hash: u64) -> u8 {
    (hash as u8).max(2)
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
                let way = matches.trailing_zeros() as usize / 8;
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

    /// The first position that may be the item's, else 0; and whether there can be no other.
    /// Takes no branch that depends on the item.
    #[inline(always)]
    pub fn first_candidate(&self, hash: u64) -> Option<(usize, bool)> {
        let at = self.home(hash);
        let bucket = self.buckets.get(at)?;
        let matches = bucket.matches(tag(hash));
        let way = (matches | 1 << 63).trailing_zeros() as usize / 8;
        let others = matches & matches.wrapping_sub(1) | bucket.passed();
        Some((self.position(at, way), others == 0))
    }

    /// The caller holds no more items than the index has room for, so a way is free.
    #[inline]
    pub fn insert(&mut self, hash: u64, position: usize) {
        let mut at = self.home(hash);
        loop {
            let bucket = &mut self.buckets[at];
            let way = bucket.matches(0).trailing_zeros() as usize / 8;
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
