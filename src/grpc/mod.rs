//! The gRPC API, on the same port and over the same service as REST.
//!
//! - `router`: checks the token, and finds the method for a request.
//! - `health`, `methods`, `otlp`: the standard health service; topkd's own service; OTLP's exports.
//! - `call`, `messages`, `meter`: what every method does; conversions of messages; limits on them.

mod call;
mod health;
mod messages;
mod meter;
mod methods;
mod otlp;
mod router;

pub(crate) use self::router::{Grpc, is_grpc};
