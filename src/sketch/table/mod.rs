//! Items with a value each: the hash table under every algorithm, and its stored form.

pub(crate) mod chunk;
mod entries;
mod index;
mod item;
mod long_text;
pub(crate) mod stored;

pub(crate) use entries::{
    Table, allocation_for, kept_by_purge, max_allocation, max_text_allocation,
};
pub(crate) use item::{HashKeys, INLINE_BYTES, Item, mix, reduce};
pub(crate) use stored::unzigzag;
