//! The gRPC API, on the same port and over the same service as REST.
//!
//! - `router`: checks the token, and finds the method for a request.
//! - `methods`: topkd's own service.
//! - `health`: the standard health service.
//! - `otlp`: OTLP's exports.
//! - `call`: what every method does around its work.
//! - `messages`: converts values to and from messages.
//! - `meter`: limits a message's size, time and memory.

mod call;
mod health;
mod messages;
mod meter;
mod methods;
mod otlp;
mod router;

pub(crate) use self::router::{Grpc, is_grpc};
