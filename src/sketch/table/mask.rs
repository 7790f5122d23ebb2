//! Subsets of a chunk of up to 64 items, as bit masks.

/// A subset of a chunk's items: bit `i` stands for item `i`.
pub(crate) type ItemMask = u64;

pub(crate) const CHUNK_ITEMS: usize = ItemMask::BITS as usize;

/// The indexes of the items in a mask, in order.
#[inline(always)]
pub(crate) fn indexes(mut mask: ItemMask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(index % CHUNK_ITEMS)
    })
}

/// The mask of the first `len` items.
#[inline(always)]
pub(crate) fn first(len: usize) -> ItemMask {
    !ItemMask::MAX.unbounded_shl(len as u32)
}
