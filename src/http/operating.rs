//! The routes for probes and scrapers.

use axum::response::Response;

use super::exchange::Exchange;
use super::reply;
use crate::error::Result;
use crate::service::{ClusterStatus, Service};

const TEXT: &str = "text/plain; charset=utf-8";

/// Read the metrics
#[utoipa::path(get, path = "/metrics", tag = "operating",
    responses((status = 200, description = "Prometheus's text format", body = String)))]
pub(super) async fn metrics(exchange: Exchange<'_>, (): ()) -> Result<Response> {
    Ok(reply::bytes("text/plain; version=0.0.4; charset=utf-8", exchange.caller.scrape().await?))
}

/// Show the cluster's nodes and partitions
#[utoipa::path(get, path = "/v1/cluster", tag = "operating",
    responses((status = 200, description = "The cluster as this node sees it", body = ClusterStatus)))]
pub(super) async fn cluster(exchange: Exchange<'_>, (): ()) -> Result<Response> {
    Ok(reply::small(reply::JSON, &exchange.caller.cluster()))
}

/// Check that the process answers
#[utoipa::path(get, path = "/healthz", tag = "operating", security(()),
    responses((status = 200, description = "It does", body = String)))]
pub(super) async fn healthz(_: &Service) -> Result<Response> {
    Ok(reply::bytes(TEXT, "ok\n"))
}

/// Check that the server takes writes
#[utoipa::path(get, path = "/readyz", tag = "operating", security(()),
    responses((status = 200, description = "It does", body = String)))]
pub(super) async fn readyz(service: &Service) -> Result<Response> {
    service.readiness().map(|()| reply::bytes(TEXT, "ready\n"))
}
