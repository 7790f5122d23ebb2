//! Answers as HTTP responses.

use axum::body::Body;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use bytes::Bytes;
use serde::Serialize;

use crate::error::Result;
use crate::limits::blocking::{self, LIGHT_BYTES};
use crate::limits::{Counted, CountedBuffer};
use crate::service::Caller;

pub(super) const JSON: &str = "application/json";
pub(super) const PROTOBUF: &str = "application/x-protobuf";

pub(super) fn bytes(media_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Body::from(body.into()));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

/// JSON of a bounded size. It is never refused, as it may report a write that happened.
pub(super) fn small(media_type: &'static str, value: &impl Serialize) -> Response {
    let mut body = serde_json::to_vec(value).unwrap_or_default();
    // The newline is for people with curl.
    body.push(b'\n');
    bytes(media_type, body)
}

/// JSON with any number of rows, counted against the memory limit until it is sent.
pub(super) async fn rows(caller: &Caller, rows: Counted<impl Serialize>) -> Result<Response> {
    let (budget, held) = (&caller.service.budget, rows.memory.amount());
    let encode = move || {
        let Counted { value, memory: _memory } = rows;
        let body = CountedBuffer::json(budget, &value, held > LIGHT_BYTES);
        drop(value);
        body
    };
    Ok(bytes(
        JSON,
        blocking::run_read(held, encode).await.map_err(|error| budget.blame(error, held))?,
    ))
}
