//! The routes that take events. `openapi` adds their bodies and parameters,
//! which are the decoder's.

use axum::http::header;
use axum::response::Response;
use bytes::Bytes;

use super::exchange::Exchange;
use super::query::{Pairs, unknown};
use super::reply::{self, JSON};
use crate::error::{Code, Result};
use crate::ingest::{Direction, Options};
use crate::service::Acknowledgement;

/// Insert a batch, all or nothing
#[utoipa::path(post, path = "/v1/sketches/{name}/insert", tag = "events",
    responses((status = 200, description = "The batch is applied", body = Acknowledgement)))]
pub(super) async fn insert(exchange: Exchange<'_>, pairs: Pairs) -> Result<Response> {
    write(exchange, pairs, Direction::Insert).await
}

/// Delete a batch, all or nothing
#[utoipa::path(post, path = "/v1/sketches/{name}/delete", tag = "events",
    responses((status = 200, description = "The batch is applied", body = Acknowledgement)))]
pub(super) async fn delete(exchange: Exchange<'_>, pairs: Pairs) -> Result<Response> {
    write(exchange, pairs, Direction::Delete).await
}

/// Apply inserts and deletes in order, all or nothing
#[utoipa::path(post, path = "/v1/sketches/{name}/events", tag = "events",
    responses((status = 200, description = "The batch is applied", body = Acknowledgement)))]
pub(super) async fn events(exchange: Exchange<'_>, pairs: Pairs) -> Result<Response> {
    write(exchange, pairs, Direction::Both).await
}

/// Apply entries that each name their `sketch`
#[utoipa::path(post, path = "/v1/events", tag = "events",
    responses((status = 200, description = "Every entry is applied, or counted as skipped or late", body = Acknowledgement)))]
pub(super) async fn named_events(mut exchange: Exchange<'_>, pairs: Pairs) -> Result<Response> {
    let (body, options) = read(&mut exchange, pairs, Direction::Both).await?;
    Ok(reply::small(JSON, &exchange.caller.write_named(exchange.target()?, body, options).await?))
}

async fn write(mut exchange: Exchange<'_>, pairs: Pairs, direction: Direction) -> Result<Response> {
    let (body, options) = read(&mut exchange, pairs, direction).await?;
    Ok(reply::small(JSON, &exchange.caller.write_body(exchange.target()?, body, &options).await?))
}

async fn read(
    exchange: &mut Exchange<'_>,
    pairs: Pairs,
    direction: Direction,
) -> Result<(Bytes, Options)> {
    let mut options = Options::new(direction, None);
    for (key, value) in &pairs.0 {
        let is_known = options
            .set(key, value)
            .map_err(|error| Code::InvalidParameter.because(error.detail))?;
        if !is_known {
            return Err(unknown(key));
        }
    }
    let content_type = exchange.text_header(&header::CONTENT_TYPE)?;
    options.set_content_type(content_type)?;
    let body = exchange.batch_body().await?;
    let body = if content_type.is_none() { exchange.unpack_unlabelled(body).await? } else { body };
    Ok((body, options))
}
