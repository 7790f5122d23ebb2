//! The one way in for events: to a sketch, to `/v1/events`, to a feed, or by OTLP.
//!
//! Every request is decoded, delivered and reported. A request for one sketch is delivered by a
//! single write, and all others by the fan-out.
//!
//! - `pipeline`: runs those steps, and records the result in the metrics.
//! - `decode`, `fan_out`: turn a body into events and an identity; write events to many sketches.
//! - `otlp_reply`, `placement`, `reply`: put a report as OTLP wants it; decide which events go to
//!   an overflow sketch; put a report as the other routes want it.
//! - `report`: what became of a request's records and events.
//! - `errors`: which errors fail a request, and which only skip some events.
//! - `request`: a body, and where its events go.

mod decode;
mod errors;
mod fan_out;
mod otlp_reply;
mod pipeline;
mod placement;
mod reply;
mod report;
mod request;

pub(crate) use self::otlp_reply::OtlpReply;
pub(crate) use self::reply::{Acknowledgement, FeedReply};
pub(crate) use self::request::{Destination, EventsRequest};
