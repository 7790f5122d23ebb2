//! Errors in the form that OTLP asks for: a status message, in the encoding of the request.

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;
use prost::Message;

use super::body::{JSON, PROTOBUF};
use crate::error::Error;

pub(crate) fn has_media_type(headers: &HeaderMap, media_type: &str) -> bool {
    let given =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    given.is_some_and(|given| given.trim().eq_ignore_ascii_case(media_type))
}

/// `google.rpc.Status`, without its details.
#[derive(Message, serde::Serialize)]
struct Status {
    #[prost(int32, tag = "1")]
    code: i32,
    #[prost(string, tag = "2")]
    message: String,
}

/// Replaces the problem details in an error response.
pub(crate) fn with_status_body(
    mut response: Response,
    error: Error,
    request_headers: &HeaderMap,
) -> Response {
    let status = Status { code: error.code.grpc_status().into(), message: error.detail };
    let (media_type, body) = match has_media_type(request_headers, PROTOBUF) {
        true => (PROTOBUF, status.encode_to_vec()),
        false => (JSON, serde_json::to_vec(&status).unwrap_or_default()),
    };
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response.map(|_| Body::from(body))
}
