//! Upper bounds on the counts of the items that `filtered` does not track, in one-byte cells.
//!
//! An item hashes to two cells, and the lower of them is its ceiling. An insert raises them only as
//! far as the new ceiling, which is the conservative update of Estan and Varghese.
//!
//! A cell counts units of `2^shift` above a base, which stays 255 units below the gate. Weights are
//! rounded up, and a cell below the base is raised to it, so rounding can only make a ceiling too
//! high. A ceiling is never read as more than the gate.

use std::hint::select_unpredictable;

use crate::sketch::error::{Error, ensure};
use crate::sketch::table::{HashKeys, Item, reduce};

/// With units of this size, a gate of 2^63 plus 255 units still fits in 64 bits.
pub(crate) const MAX_SHIFT: u32 = 54;
/// The hash fills all cells alike, so a sample of this many gives their mean to within a few
/// percent.
const NOISE_SAMPLE: usize = 256;

/// Converts between a cell's byte and the weight that it stands for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Scale {
    pub gate: u64,
    pub shift: u32,
}

impl Scale {
    #[inline(always)]
    pub fn units(self, weight: u64) -> u64 {
        (weight + ((1 << self.shift) - 1)) >> self.shift
    }

    #[inline(always)]
    fn base(self) -> u64 {
        self.units(self.gate).saturating_sub(u8::MAX.into())
    }

    /// The highest byte that does not stand for more than the gate.
    #[inline(always)]
    fn max_cell_value(self) -> u64 {
        (self.gate >> self.shift) - self.base()
    }

    #[inline(always)]
    fn value(self, cell: u8) -> u64 {
        ((self.base() + u64::from(cell)) << self.shift).min(self.gate)
    }

    /// The lowest byte that stands for at least `value`, which must be at most the gate.
    fn cell(self, value: u64) -> u8 {
        self.units(value).saturating_sub(self.base()) as u8
    }
}

#[inline(always)]
fn pair_of(hash: u64, cells: usize) -> [usize; 2] {
    [reduce(hash as u32, cells), reduce((hash >> 32) as u32, cells)]
}

#[derive(Debug, Clone)]
pub(crate) struct Ceilings {
    /// Empty while the gate is zero.
    cells: Box<[u8]>,
    len: u32,
    // The fields of a `Scale`, unpacked so that the small fields of this struct share a word.
    gate: u64,
    shift: u8,
    /// Caches [`Scale::max_cell_value`], which every insert reads.
    max_cell_value: u8,
    keys: HashKeys,
}

impl Ceilings {
    pub fn new(len: usize, seed: u64) -> Self {
        Self {
            cells: Box::default(),
            len: len as u32,
            gate: 0,
            shift: 0,
            max_cell_value: 0,
            keys: HashKeys::stable(seed),
        }
    }

    #[inline(always)]
    pub fn scale(&self) -> Scale {
        Scale { gate: self.gate, shift: self.shift.into() }
    }

    fn set_scale(&mut self, scale: Scale) {
        (self.gate, self.shift, self.max_cell_value) =
            (scale.gate, scale.shift as u8, scale.max_cell_value() as u8);
    }

    fn len(&self) -> usize {
        self.len as usize
    }

    pub fn keys(&self) -> HashKeys {
        self.keys
    }

    pub fn cells(&self) -> &[u8] {
        &self.cells
    }

    pub fn unallocated_bytes(&self) -> usize {
        self.len() - self.cells.len()
    }

    #[inline(always)]
    fn pair(&self, item: Item<'_>) -> Option<[usize; 2]> {
        (!self.cells.is_empty()).then(|| pair_of(item.stable_hash(self.keys), self.len()))
    }

    /// An untracked item's ceiling: the most that its count can be.
    #[inline]
    pub fn of(&self, item: Item<'_>) -> u64 {
        self.pair(item).map_or(0, |[a, b]| self.scale().value(self.cells[a].min(self.cells[b])))
    }

    /// Counts an insert of an untracked item in its cells. Returns false, and changes nothing, if
    /// that would take its ceiling past the gate.
    #[inline(always)]
    pub fn absorb(&mut self, item: Item<'_>, weight: u64) -> bool {
        let Some(pair) = self.pair(item) else { return false };
        let min_cell = self.cells[pair[0]].min(self.cells[pair[1]]);
        let raised = u64::from(min_cell) + self.scale().units(weight);
        let fits = raised <= self.max_cell_value.into();
        if fits {
            self.raise(pair, raised as u8);
        }
        fits
    }

    /// Like [`Self::absorb`], for a short item. If the item is `tracked` it changes nothing, and it
    /// does not branch on that. Returns false if the item must be admitted.
    #[inline(always)]
    pub fn absorb_unless(&mut self, tracked: bool, words: [u64; 2], units: u64) -> bool {
        let pair = pair_of(self.keys.hash(words), self.cells.len());
        let (Some(&a), Some(&b)) = (self.cells.get(pair[0]), self.cells.get(pair[1])) else {
            return tracked;
        };
        let raised = select_unpredictable(tracked, 0, u64::from(a.min(b)) + units);
        if raised > self.max_cell_value.into() {
            return false;
        }
        self.cells[pair[0]] = a.max(raised as u8);
        self.cells[pair[1]] = b.max(raised as u8);
        true
    }

    /// Absorbs a weight of 1 for each stable hash. Stops at the first item that must be admitted,
    /// and returns its label.
    #[inline(always)]
    pub fn absorb_each<T>(&mut self, hashes: &mut impl Iterator<Item = (T, u64)>) -> Option<T> {
        let (cells, max_cell_value) = (&mut self.cells[..], self.max_cell_value);
        for (label, hash) in hashes {
            let pair = pair_of(hash, cells.len());
            let (Some(&a), Some(&b)) = (cells.get(pair[0]), cells.get(pair[1])) else {
                return Some(label);
            };
            if a.min(b) >= max_cell_value {
                return Some(label);
            }
            // A weight of 1 is rounded up to one unit, whatever the unit is.
            cells[pair[0]] = a + u8::from(a <= b);
            cells[pair[1]] = b + u8::from(b <= a);
        }
        None
    }

    /// Absorbs each insert, and adds to `excess` the part of each delete that is above the ceiling.
    /// An event is a label, a stable hash and a weight. Stops at the first event that the cells
    /// cannot take, or that is heavier than `max_weight`, and returns its label.
    #[inline(always)]
    pub fn update_each<T>(
        &mut self,
        events: impl Iterator<Item = (T, u64, i64)>,
        max_weight: u64,
        excess: &mut u64,
    ) -> Option<T> {
        let (scale, max_cell_value) = (self.scale(), u64::from(self.max_cell_value));
        let cells = &mut self.cells[..];
        for (label, hash, weight) in events {
            let pair = pair_of(hash, cells.len());
            let (Some(&a), Some(&b)) = (cells.get(pair[0]), cells.get(pair[1])) else {
                return Some(label);
            };
            let (inserted, deleted) = (weight.max(0).unsigned_abs(), weight.min(0).unsigned_abs());
            let raised = u64::from(a.min(b)) + scale.units(inserted);
            let raised = select_unpredictable(weight > 0, raised, 0);
            if raised > max_cell_value || inserted > max_weight {
                return Some(label);
            }
            *excess += deleted.saturating_sub(scale.value(a.min(b)));
            cells[pair[0]] = a.max(raised as u8);
            cells[pair[1]] = b.max(raised as u8);
        }
        None
    }

    /// The lowest ceiling that the cells can represent.
    pub fn lowest(&self) -> u64 {
        self.scale().value(0)
    }

    /// The mean of a sample of the cells, which is about the ceiling that an item gets from other
    /// items alone.
    pub fn noise(&self) -> u64 {
        let sample = &self.cells[..self.cells.len().min(NOISE_SAMPLE)];
        let sum: usize = sample.iter().map(|&cell| usize::from(cell)).sum();
        self.scale().value(((sum + sample.len() / 2) / sample.len().max(1)) as u8)
    }

    /// Raises an item's ceiling to at least `upper`, which must be at most the gate.
    pub fn raise_to(&mut self, item: Item<'_>, upper: u64) {
        if let Some(pair) = self.pair(item) {
            self.raise(pair, self.scale().cell(upper));
        }
    }

    #[inline(always)]
    fn raise(&mut self, pair: [usize; 2], cell: u8) {
        for at in pair {
            self.cells[at] = self.cells[at].max(cell);
        }
    }

    /// Changes to a scale whose gate is at least as high. No ceiling falls.
    pub fn rescale(&mut self, new: Scale) {
        let old = self.scale();
        self.set_scale(new);
        if self.cells.is_empty() {
            self.cells = vec![0; if new.gate > 0 { self.len() } else { 0 }].into();
        } else if old.shift != new.shift {
            let moved: [u8; 256] = std::array::from_fn(|cell| new.cell(old.value(cell as u8)));
            self.cells.iter_mut().for_each(|cell| *cell = moved[usize::from(*cell)]);
        } else if old.base() != new.base() {
            let rise = u8::try_from(new.base() - old.base()).unwrap_or(u8::MAX);
            self.cells.iter_mut().for_each(|cell| *cell = cell.saturating_sub(rise));
        }
    }

    /// Adds the other's cells to these. If they differ in number or seed, they cannot be matched
    /// up, so the other's gate is added to every cell.
    pub fn merge(&mut self, other: &Self) {
        let (ours, theirs) = (self.scale(), other.scale());
        if theirs.gate == 0 {
            return;
        }
        let sum = Scale { gate: ours.gate + theirs.gate, shift: ours.shift.max(theirs.shift) };
        if self.cells.is_empty() {
            self.cells = vec![0; self.len()].into();
        }
        let values =
            |scale: Scale| -> [u64; 256] { std::array::from_fn(|cell| scale.value(cell as u8)) };
        let (our_values, their_values) = (values(ours), values(theirs));
        if (self.len, self.keys) == (other.len, other.keys) {
            for (cell, &their_cell) in self.cells.iter_mut().zip(&other.cells) {
                *cell = sum
                    .cell(our_values[usize::from(*cell)] + their_values[usize::from(their_cell)]);
            }
        } else {
            let raised = our_values.map(|value| sum.cell(value + theirs.gate));
            self.cells.iter_mut().for_each(|cell| *cell = raised[usize::from(*cell)]);
        }
        self.set_scale(sum);
    }

    /// Reduces the cells to `len`, which divides their number. A hash is scaled to the number of
    /// cells, so neighbours become one cell, and no ceiling falls if it gets the highest of them.
    pub fn fold(&mut self, len: usize) {
        let neighbours = self.cells.chunks_exact(self.len() / len);
        self.cells = neighbours.map(|cells| cells.iter().copied().fold(0, u8::max)).collect();
        self.len = len as u32;
    }

    /// Loads stored cells into empty ceilings. The caller has checked the gate against the weight
    /// inserted.
    pub fn load(&mut self, cells: &[u8], scale: Scale) -> Result<(), Error> {
        ensure(scale.shift <= MAX_SHIFT, "its cells' unit is too large")?;
        let len = if scale.gate > 0 { self.len() } else { 0 };
        ensure(cells.len() == len, "it has the wrong number of cells")?;
        let highest = cells.iter().copied().fold(0, u8::max);
        ensure(highest <= scale.cell(scale.gate), "a cell is above the gate")?;
        self.cells = cells.into();
        self.set_scale(scale);
        Ok(())
    }
}
