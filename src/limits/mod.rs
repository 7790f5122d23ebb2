//! What every layer of the server shares: the memory budget, and the pool for blocking work.

pub(crate) mod blocking;
mod budget;
mod buffer;

pub(crate) use self::budget::{Budget, Pool, Reservation};
pub(crate) use self::buffer::CountedBuffer;
