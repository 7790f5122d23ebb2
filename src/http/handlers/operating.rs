//! The routes for probes and scrapers.

use axum::response::Response;

use crate::cluster::ClusterStatus;
use crate::error::Result;
use crate::http::request::exchange::Exchange;
use crate::http::response;
use crate::service::Service;

const TEXT: &str = "text/plain; charset=utf-8";

/// Read the metrics
#[utoipa::path(get, path = "/metrics", tag = "operating",
    responses((status = 200, description = "Prometheus's text format", body = String)))]
pub(crate) async fn metrics(exchange: Exchange<'_>, (): ()) -> Result<Response> {
    Ok(response::bytes("text/plain; version=0.0.4; charset=utf-8", exchange.caller.scrape().await?))
}

/// Show the cluster's nodes and partitions
#[utoipa::path(get, path = "/v1/cluster", tag = "operating",
    responses((status = 200, description = "The cluster as this node sees it", body = ClusterStatus)))]
pub(crate) async fn cluster(exchange: Exchange<'_>, (): ()) -> Result<Response> {
    Ok(response::json(&exchange.caller.cluster()))
}

/// Check that the process answers
#[utoipa::path(get, path = "/healthz", tag = "operating", security(()),
    responses((status = 200, description = "It does", body = String)))]
pub(crate) async fn healthz(_: &Service) -> Result<Response> {
    Ok(response::bytes(TEXT, "ok\n"))
}

/// Check that the server takes writes
#[utoipa::path(get, path = "/readyz", tag = "operating", security(()),
    responses((status = 200, description = "It does", body = String)))]
pub(crate) async fn readyz(service: &Service) -> Result<Response> {
    service.readiness().map(|()| response::bytes(TEXT, "ready\n"))
}
