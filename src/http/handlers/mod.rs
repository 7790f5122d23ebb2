//! A function for each route. Its attribute declares the method and the path, and its doc comment
//! is its description in the OpenAPI document.
//!
//! - `events`, `feeds`, `operating`, `otlp`, `reads`, `sketches`: the routes, by subject.

pub(super) mod events;
pub(super) mod feeds;
pub(super) mod operating;
pub(super) mod otlp;
pub(super) mod reads;
pub(super) mod sketches;
