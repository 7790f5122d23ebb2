//! The hash table from items to counters that every algorithm uses.
//!
//! Each module imports only those listed below it.
//!
//! - `chunk`: looks up 64 items of a batch at once.
//! - `stored`: a table's stored form, and the checks that make it safe to load.
//! - `entries`: `Table` itself, with its entries, its text and its allocation.
//! - `index`: the hash index from an item to its entry.
//! - `item`: reads an item's bytes into two words.
//! - `long_text`: hashes and compares items of over 15 bytes.
//! - `words`: the layout of an item's two words, and the hash functions.
//! - `mask`: subsets of a chunk's items, as bit masks.

pub(crate) mod chunk;
mod entries;
mod index;
mod item;
mod long_text;
pub(crate) mod mask;
pub(crate) mod stored;
mod words;

pub(crate) use entries::{
    Table, allocation_for, kept_by_purge, max_allocation, max_text_allocation,
};
pub(crate) use item::{INLINE_BYTES, Item};
pub(crate) use stored::unzigzag;
pub(crate) use words::{HashKeys, mix, reduce};
