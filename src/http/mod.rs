//! The REST API: each route turns a request into one call of the service.
//!
//! `router` finds a request's row in `routes`. `exchange` does what all routes share, and then
//! runs the handler, which is in `sketches`, `events`, `feeds`, `otlp`, `answers` or `operating`.

mod answers;
mod events;
mod exchange;
mod feeds;
mod openapi;
mod operating;
mod origin;
mod otlp;
mod problem;
mod query;
mod reply;
mod router;
mod routes;
mod schemas;
mod sketches;
mod turn;

pub(crate) use self::origin::OriginGuard;
pub(crate) use self::router::{Router, refuse};
