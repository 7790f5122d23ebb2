//! OTLP over HTTP. An answer, and a refusal too, is in the encoding of its request.

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;
use prost::Message;
use serde_json::json;

use super::exchange::Exchange;
use super::reply::{self, JSON, PROTOBUF};
use crate::error::{Code, Error, Result};
use crate::ingest::otlp::Signal;

/// The OpenAPI tag of these routes.
pub(super) const TAG: &str = "otlp";

/// Send OpenTelemetry logs to the feed `otlp.logs`
#[utoipa::path(post, path = "/v1/logs", tag = "otlp", responses((status = 200, description = "An ExportLogsServiceResponse")))]
pub(super) async fn logs(exchange: Exchange<'_>, (): ()) -> Result<Response> {
    export(exchange, Signal::Logs).await
}

/// Send OpenTelemetry spans to the feed `otlp.traces`
#[utoipa::path(post, path = "/v1/traces", tag = "otlp", responses((status = 200, description = "An ExportTraceServiceResponse")))]
pub(super) async fn traces(exchange: Exchange<'_>, (): ()) -> Result<Response> {
    export(exchange, Signal::Traces).await
}

fn is_labelled(headers: &HeaderMap, media_type: &str) -> bool {
    let given =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    given.is_some_and(|given| given.trim().eq_ignore_ascii_case(media_type))
}

async fn export(mut exchange: Exchange<'_>, signal: Signal) -> Result<Response> {
    let is_json = is_labelled(exchange.headers, JSON);
    if !is_json && !is_labelled(exchange.headers, PROTOBUF) {
        return Err(Code::Unsupported.because(format!("send OTLP as {PROTOBUF} or {JSON}")));
    }
    let body = exchange.batch_body().await?;
    let fed = exchange.caller.write_otlp(signal, exchange.target()?, body, is_json).await?;
    if !is_json {
        return Ok(reply::bytes(PROTOBUF, fed.otlp_response(signal)));
    }
    let key = if signal == Signal::Logs { "rejectedLogRecords" } else { "rejectedSpans" };
    let partial = |(rejected, message): (i64, String)| json!({"partialSuccess": {key: rejected.to_string(), "errorMessage": message}});
    Ok(reply::small(JSON, &fed.partial_success().map_or(json!({}), partial)))
}

/// `google.rpc.Status`, without its details.
#[derive(Message, serde::Serialize)]
struct Status {
    #[prost(int32, tag = "1")]
    code: i32,
    #[prost(string, tag = "2")]
    message: String,
}

/// Gives a refusal the body that OTLP asks for.
pub(super) fn restate(
    mut refusal: Response,
    error: Error,
    request_headers: &HeaderMap,
) -> Response {
    let status = Status { code: error.code.grpc_status().into(), message: error.detail };
    let (media_type, body) = match is_labelled(request_headers, PROTOBUF) {
        true => (PROTOBUF, status.encode_to_vec()),
        false => (JSON, serde_json::to_vec(&status).unwrap_or_default()),
    };
    refusal.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    refusal.map(|_| Body::from(body))
}
