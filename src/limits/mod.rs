//! What every layer of the server shares: the memory budget, quotas, and permits for blocking work.
//!
//! - `buffer`, `lender`: grow a buffer within the budget; lend memory through a callback.
//! - `reservation`: a share of the budget.
//! - `budget`: how much the server may use, and how much it does.
//! - `blocking`, `incidents`, `quota`: keep long work off the async threads; count and log rare
//!   events; limit the sketches under a prefix.

pub(crate) mod blocking;
mod budget;
mod buffer;
mod incidents;
mod lender;
mod quota;
mod reservation;

pub(crate) use self::budget::{Budget, Pool};
pub(crate) use self::buffer::ReservedBuffer;
pub(crate) use self::incidents::{Incident, Throttle};
pub(crate) use self::lender::Lender;
pub(crate) use self::quota::{Charge, Quota, Usage};
pub(crate) use self::reservation::{Reservation, Reserved};
