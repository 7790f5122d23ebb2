//! The right to serve one partition. It is kept in a key of the bucket, and is changed only by
//! compare-and-set, because a read may be stale.
//!
//! The key also points to the partition's checkpoint. So a node that acquires the lease has the
//! current pointer, and a former holder cannot change it.
//!
//! - `holder`: `Lease`, which reads and writes the key.
//! - `state`: decides when a lease may be taken, is valid, or is lost. It has no I/O and reads no clock.

mod holder;
mod state;

pub(super) use self::holder::Lease;
pub(super) use self::state::CheckpointPointer;
