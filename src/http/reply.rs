//! Answers as HTTP responses.

use axum::body::Body;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use bytes::Bytes;
use serde::Serialize;

use crate::error::Result;
use crate::limits::{CountedBuffer, blocking};
use crate::registry::ROW_BYTES;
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
pub(super) async fn rows(caller: &Caller, rows: usize, value: &impl Serialize) -> Result<Response> {
    let mut body =
        blocking::run(rows * ROW_BYTES, || CountedBuffer::json(&caller.service.budget, value))
            .await?;
    body.push(b"\n", 0)?;
    Ok(bytes(JSON, body.finish()))
}
