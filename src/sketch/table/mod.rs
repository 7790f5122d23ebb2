//! Items with a value each: the hash table under every algorithm, and its stored form.

mod entries;
mod index;
mod item;
mod long_text;
pub(crate) mod run;
pub(crate) mod stored;

pub(crate) use entries::{Table, kept_by_purge, most_room, room_for, text_room_limit};
pub(crate) use item::{HashKeys, INLINE_BYTES, Item, mix, reduce};
pub(crate) use stored::unzigzag;
