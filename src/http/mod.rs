//! The REST API: each route turns a request into one call of the service.
//!
//! - `router`: finds the handler for a request.
//! - `openapi`: completes the OpenAPI document.
//! - `routes`: the table of routes.
//! - `handlers`: a function for each route.
//! - `request`: reads a request's token, query string and body.
//! - `response`: turns results and errors into responses.
//! - `schemas`: describes the bodies that have no Rust type.

mod handlers;
mod openapi;
mod request;
mod response;
mod router;
mod routes;
mod schemas;

pub(crate) use self::request::OriginGuard;
pub(crate) use self::router::{Router, reject};
