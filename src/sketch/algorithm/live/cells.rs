//! The Count-Min array of `live`: two rows of cells, each as narrow as its value allows.
//!
//! A 64-bit word starts as eight cells of one byte. When one of them would overflow, the word is
//! folded: neighbouring cells are added together into cells of twice the width, as in SALSA (Ben
//! Basat, Einziger, Mitzenmacher and Vargaftik, 2021). A sum is never rounded, so a delete removes
//! exactly what its insert added.
//!
//! Both of an item's cells lie in one block. So an item needs only one hash, and [`Cells::highest`]
//! can tell which high cells may belong to the same item.

use crate::sketch::batch::MAX_TOTAL;
use crate::sketch::error::{Error, ensure};
use crate::sketch::table::stored::Sink;
use crate::sketch::table::{HashKeys, Item, reduce};

/// A word holds several small cells, which merge into one as their values grow. A row therefore
/// never has fewer cells than this.
const WORDS_PER_ROW: usize = 8;
const WORDS: usize = 2 * WORDS_PER_ROW;
pub(super) const CELLS_PER_BLOCK: usize = 8 * WORDS;
/// The size of a block in memory. The sizes that `target_bytes` resolves to depend on it, so it
/// must never change.
pub(super) const BLOCK_BYTES: usize = 136;
const _: () = assert!(size_of::<Block>() <= BLOCK_BYTES);
const STORED_BLOCK_BYTES: usize = 8 * WORDS + 4;
/// After this many folds a word is one cell.
const MAX_FOLDS: u32 = 3;
/// The hash fills all blocks alike, so a sample of this many shows the typical ceiling.
const NOISE_SAMPLE_BLOCKS: usize = 4;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Block {
    words: [u64; WORDS],
    /// Two bits for each word: how many times its cells have been folded to twice the width.
    folds: u32,
}

/// The highest value of a cell in a word that has been folded this often.
#[inline(always)]
fn max_cell_value(folds: u32) -> u64 {
    u64::MAX >> (64 - (8 << folds))
}

/// A word with each pair of its cells added up into one of twice the width.
fn folded(word: u64, folds: u32) -> u64 {
    const EVEN_CELLS: [u64; 3] = [0x00ff_00ff_00ff_00ff, 0x0000_ffff_0000_ffff, 0xffff_ffff];
    let even = EVEN_CELLS[folds as usize];
    (word & even) + (word >> (8 << folds) & even)
}

/// A cell's current value and its position in its block.
#[derive(Clone, Copy)]
pub(super) struct Cell {
    pub value: u64,
    /// The most that can be added without folding.
    pub headroom: u64,
    word: usize,
    shift: u32,
}

impl Block {
    #[inline(always)]
    fn folds_of(&self, word: usize) -> u32 {
        self.folds >> (2 * word) & 3
    }

    /// The cell that holds byte `at` of the block.
    #[inline(always)]
    pub fn cell(&self, at: usize) -> Cell {
        let word = at / 8 % WORDS;
        let folds = self.folds_of(word);
        let shift = (8 * (at as u32 % 8)) & (u32::MAX << (3 + folds));
        let value = self.words[word] >> shift & max_cell_value(folds);
        Cell { value, headroom: max_cell_value(folds).min(MAX_TOTAL) - value, word, shift }
    }

    /// The caller has checked that the result fits the cell and is not negative.
    #[inline(always)]
    pub fn change(&mut self, cell: Cell, by: i64) {
        self.words[cell.word] = self.words[cell.word].wrapping_add((by as u64) << cell.shift);
    }

    fn fold(&mut self, word: usize) {
        self.words[word] = folded(self.words[word], self.folds_of(word));
        self.folds += 1 << (2 * word);
    }

    fn add(&mut self, at: usize, weight: u64) {
        let mut cell = self.cell(at);
        while weight > cell.headroom && self.folds_of(cell.word) < MAX_FOLDS {
            self.fold(cell.word);
            cell = self.cell(at);
        }
        // No true sum exceeds `MAX_TOTAL`, so a cell that saturates there is still an upper bound.
        self.change(cell, weight.min(cell.headroom) as i64);
    }

    /// For each cell of a word: the offset of its first byte in the block, and its value.
    fn values(&self, word: usize) -> impl Iterator<Item = (usize, u64)> + use<> {
        let (bits, folds) = (self.words[word], self.folds_of(word));
        let bytes = (0..8).step_by(1 << folds);
        bytes.map(move |byte| (8 * word + byte, bits >> (8 * byte) & max_cell_value(folds)))
    }

    fn add_block(&mut self, other: &Self) {
        for word in (0..WORDS).filter(|&word| other.words[word] != 0) {
            while self.folds_of(word) < other.folds_of(word) {
                self.fold(word);
            }
            other.values(word).for_each(|(at, value)| self.add(at, value));
        }
    }

    fn highest_in_row(&self, row: usize) -> u64 {
        let words = row * WORDS_PER_ROW..(row + 1) * WORDS_PER_ROW;
        if self.folds == 0 {
            let bytes = self.words[words].iter().flat_map(|word| word.to_le_bytes());
            return bytes.fold(0, u8::max).into();
        }
        words.flat_map(|word| self.values(word)).fold(0, |highest, (_, value)| value.max(highest))
    }
}

/// Where an item's cells are: its block, and a byte offset into that block for each row.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub block: u32,
    bytes: [u8; 2],
}

impl Place {
    #[inline(always)]
    pub fn bytes(self) -> [usize; 2] {
        self.bytes.map(usize::from)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Cells {
    /// Empty while every cell is zero.
    blocks: Box<[Block]>,
    len: usize,
    keys: HashKeys,
}

impl Cells {
    pub fn new(cells: usize, seed: u64) -> Self {
        let len = cells.div_ceil(CELLS_PER_BLOCK);
        Self { blocks: Box::default(), len, keys: HashKeys::stable(seed) }
    }

    pub fn is_allocated(&self) -> bool {
        !self.blocks.is_empty()
    }

    fn allocate(&mut self) {
        if !self.is_allocated() {
            self.blocks = vec![Block::default(); self.len].into();
        }
    }

    pub fn clear(&mut self) {
        self.blocks = Box::default();
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&*self.blocks)
    }

    pub fn unallocated_bytes(&self) -> usize {
        self.len * size_of::<Block>() - self.memory_bytes()
    }

    pub fn block_count(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn place(&self, item: Item<'_>) -> Place {
        const ROW_BYTES: usize = CELLS_PER_BLOCK / 2;
        let hash = item.stable_hash(self.keys);
        let bytes = [hash as usize % ROW_BYTES, ROW_BYTES + (hash >> 16) as usize % ROW_BYTES];
        Place {
            block: reduce((hash >> 32) as u32, self.len) as u32,
            bytes: bytes.map(|at| at as u8),
        }
    }

    /// A copy of an item's block.
    pub fn block(&self, place: Place) -> Block {
        self.blocks.get(place.block as usize).copied().unwrap_or_default()
    }

    #[inline(always)]
    pub fn block_mut(&mut self, place: Place) -> Option<&mut Block> {
        self.blocks.get_mut(place.block as usize)
    }

    /// The lower of an item's two cells, which is its ceiling.
    #[inline]
    pub fn ceiling(&self, place: Place) -> u64 {
        let [a, b] = place.bytes();
        self.blocks
            .get(place.block as usize)
            .map_or(0, |block| block.cell(a).value.min(block.cell(b).value))
    }

    pub fn add(&mut self, place: Place, weight: u64) {
        self.allocate();
        place.bytes().into_iter().for_each(|at| self.blocks[place.block as usize].add(at, weight));
    }

    /// `weight` must be at most [`Self::ceiling`].
    pub fn subtract(&mut self, place: Place, weight: u64) {
        let Some(block) = self.block_mut(place) else { return };
        place.bytes().into_iter().for_each(|at| block.change(block.cell(at), -(weight as i64)));
    }

    /// The highest ceiling that any item can have.
    pub fn highest(&self) -> u64 {
        let of_block = |block: &Block| block.highest_in_row(0).min(block.highest_in_row(1));
        self.blocks.iter().map(of_block).fold(0, u64::max)
    }

    /// The median ceiling over a sample, which is about what an item gets from other items alone.
    pub fn noise(&self) -> u64 {
        const PAIRS: usize = CELLS_PER_BLOCK / 2;
        let mut sample = [0; NOISE_SAMPLE_BLOCKS * PAIRS];
        let sample = &mut sample[..self.blocks.len().min(NOISE_SAMPLE_BLOCKS) * PAIRS];
        for (index, ceiling) in sample.iter_mut().enumerate() {
            // This pairs each word of the first row with all eight words of the second.
            let (block, at) = (&self.blocks[index / PAIRS], index % PAIRS);
            *ceiling = block.cell(at).value.min(block.cell(PAIRS + at % 8 * 8 + at / 8).value);
        }
        if sample.is_empty() { 0 } else { *sample.select_nth_unstable(sample.len() / 2).1 }
    }

    /// Splits each folded word that has fallen to zero back into one-byte cells.
    pub fn unfold_empty_words(&mut self) {
        for block in self.blocks.iter_mut().filter(|block| block.folds != 0) {
            for word in (0..WORDS).filter(|&word| block.words[word] == 0) {
                block.folds &= !(3 << (2 * word));
            }
        }
    }

    /// Adds the other's cells, each row of which sums to `weight`. Returns false if it could not
    /// tell which cell some weight belongs in, and so added it to every possible cell.
    pub fn merge(&mut self, other: &Self, weight: u64) -> bool {
        if !other.is_allocated() {
            return true;
        }
        self.allocate();
        if self.keys != other.keys {
            let whole = Block { words: [weight; WORDS], folds: u32::MAX };
            self.blocks.iter_mut().for_each(|block| block.add_block(&whole));
            return false;
        }
        // A block covers a range of hashes, whatever the number of blocks.
        let first_hash = |block: usize| ((block as u64) << 32).div_ceil(other.len as u64);
        for (at, theirs) in other.blocks.iter().enumerate() {
            let hashes = [first_hash(at), first_hash(at + 1) - 1];
            let [first, last] = hashes.map(|hash| reduce(hash as u32, self.len));
            self.blocks[first..=last].iter_mut().for_each(|ours| ours.add_block(theirs));
        }
        other.len.is_multiple_of(self.len)
    }

    pub fn save(&self, sink: &mut impl Sink) {
        for block in &self.blocks {
            sink.put(block.words.map(u64::to_le_bytes).as_flattened());
            sink.put(&block.folds.to_le_bytes());
        }
    }

    /// Loads stored cells into an empty array.
    pub fn load(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let is_whole = bytes.is_empty() || bytes.len() == self.len * STORED_BLOCK_BYTES;
        ensure(is_whole, "it has the wrong number of cells")?;
        let blocks = bytes.as_chunks::<STORED_BLOCK_BYTES>().0.iter().map(|stored| {
            let (words, [.., a, b, c, d]) = (stored.as_chunks().0, *stored);
            let words = std::array::from_fn(|word| u64::from_le_bytes(words[word]));
            Block { words, folds: u32::from_le_bytes([a, b, c, d]) }
        });
        self.blocks = blocks.collect();
        let is_in_range = |block: &Block| {
            (0..WORDS)
                .all(|word| block.folds_of(word) < MAX_FOLDS || block.words[word] <= MAX_TOTAL)
        };
        ensure(self.blocks.iter().all(is_in_range), "a cell is above 2^63 - 1")
    }
}
