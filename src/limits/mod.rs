//! What every layer of the server shares: the memory budget, quotas, and turns at blocking work.

pub(crate) mod blocking;
mod budget;
mod buffer;
mod incidents;
mod quota;
mod reservation;

pub(crate) use self::budget::{Budget, Pool};
pub(crate) use self::buffer::CountedBuffer;
pub(crate) use self::incidents::{Incident, Throttle};
pub(crate) use self::quota::{Charge, Quota, Usage};
pub(crate) use self::reservation::{Counted, Reservation};
