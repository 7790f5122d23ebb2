//! The standard gRPC health service, which follows `/readyz`.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::HeaderMap;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyStream, StreamBody};
use hyper::body::Frame;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::proto::topkd_server::SERVICE_NAME;
use crate::service::Service;

pub(super) const WATCH_PATH: &str = "/grpc.health.v1.Health/Watch";
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) async fn report(service: Arc<Service>, reporter: HealthReporter) {
    let mut reported = None;
    loop {
        let is_ready = service.readiness().is_ok();
        if reported.replace(is_ready) != Some(is_ready) {
            let status = if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing };
            for name in ["", SERVICE_NAME] {
                reporter.set_service_status(name, status).await;
            }
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// A watch never ends by itself. This keeps its connection from counting as idle, and ends it
/// once it has had time to report that the server is stopping.
pub(super) fn until_stopped(
    watch: Body,
    stopping: CancellationToken,
    connection: Arc<dyn Any + Send + Sync>,
) -> Body {
    let stopped = async move {
        stopping.cancelled().await;
        tokio::time::sleep(2 * POLL_INTERVAL).await;
        drop(connection);
    };
    let mut trailers = HeaderMap::new();
    let _ = Status::unavailable("the server is shutting down").add_header(&mut trailers);
    let frames = BodyStream::new(watch)
        .take_until(stopped)
        .chain(stream::iter([Ok(Frame::trailers(trailers))]));
    Body::new(StreamBody::new(frames))
}
