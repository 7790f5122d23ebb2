//! The REST API: each route turns a request into one call of the service.

mod answers;
mod events;
mod exchange;
mod openapi;
mod operating;
mod origin;
mod problem;
mod query;
mod reply;
mod sketches;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::{get, post};
use tower::Service as _;

use self::exchange::Exchange;
pub(crate) use self::origin::OriginGuard;
use crate::error::{Code, Error};
use crate::ingest::quote;
use crate::service::{Operation, Service};

/// Wraps a handler in what every operation shares.
macro_rules! serve {
    ($operation:ident, $handler:path) => {
        |State(service): State<Arc<Service>>, request: Request| {
            exchange::serve(service, Operation::$operation, request, $handler)
        }
    };
}

pub(crate) struct Routes {
    service: Arc<Service>,
    router: Router,
}

impl Routes {
    pub(crate) fn new(service: Arc<Service>) -> Self {
        Self { router: router(service.clone()), service }
    }

    /// Batches go round the router, whose boxes and lookups cost more than a small one does.
    pub(crate) async fn serve(&self, request: Request) -> Response {
        let Some(direction) = events::direction_of(&request) else {
            let Ok(response) = self.router.clone().call(request).await;
            return response;
        };
        let write = async move |exchange: Exchange<'_>, pairs| {
            events::write(exchange, pairs, direction).await
        };
        let response =
            exchange::serve(self.service.clone(), Operation::Write, request, write).await;
        // Every connection that is ready is served first, and then the answers leave together.
        // That keeps the caches warm, and saves a small request a fifth of its cost.
        tokio::task::yield_now().await;
        response
    }
}

fn router(service: Arc<Service>) -> Router {
    let sketch = |rest: &str| format!("/v1/sketches/{{name}}{rest}");
    Router::new()
        .route("/v1/sketches", get(serve!(List, sketches::list)))
        .route(
            &sketch(""),
            get(serve!(Describe, sketches::describe))
                .put(serve!(Create, sketches::create))
                .delete(serve!(Delete, sketches::drop_sketch)),
        )
        .route(&sketch("/reset"), post(serve!(Reset, sketches::reset)))
        .route(&sketch("/merge"), post(serve!(Merge, sketches::merge)))
        .route(&sketch("/export"), get(serve!(Export, sketches::export)))
        .route(&sketch("/import"), post(serve!(Import, sketches::import)))
        .route(&sketch("/backup"), get(serve!(Backup, sketches::backup)))
        .route(&sketch("/restore"), post(serve!(Restore, sketches::restore)))
        .route(&sketch("/insert"), post(serve!(Write, events::insert)))
        .route(&sketch("/delete"), post(serve!(Write, events::delete)))
        .route(&sketch("/events"), post(serve!(Write, events::events)))
        .route(&sketch("/topk"), get(serve!(TopK, answers::top_k)))
        .route(
            &sketch("/query"),
            get(serve!(Query, answers::query)).post(serve!(Query, answers::query_list)),
        )
        .route(&sketch("/heavy-hitters"), get(serve!(HeavyHitters, answers::heavy_hitters)))
        .route(&sketch("/trending"), get(serve!(Trending, answers::trending)))
        .route("/v1/topk", get(serve!(TopK, answers::top_k_across)))
        .route(
            "/v1/query",
            get(serve!(Query, answers::query_across))
                .post(serve!(Query, answers::query_list_across)),
        )
        .route("/v1/heavy-hitters", get(serve!(HeavyHitters, answers::heavy_hitters_across)))
        .route("/v1/plan", post(serve!(Plan, sketches::plan)))
        .route("/v1/cluster", get(serve!(Cluster, operating::cluster)))
        .route("/metrics", get(serve!(Metrics, operating::metrics)))
        .route("/healthz", get(operating::healthz))
        .route("/readyz", get(operating::readyz))
        .route("/openapi.json", get(openapi::page))
        .merge(crate::dashboard::routes())
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .with_state(service)
}

async fn no_route(State(service): State<Arc<Service>>, request: Request) -> Response {
    let detail =
        format!("there is no route {}; /openapi.json lists them", quote(request.uri().path()));
    refuse(&service, Code::RouteNotFound.because(detail), request).await
}

async fn wrong_method(State(service): State<Arc<Service>>, request: Request) -> Response {
    let detail = format!(
        "this route does not take {}; the Allow header lists what it takes",
        quote(request.method().as_str())
    );
    refuse(&service, Code::MethodNotAllowed.because(detail), request).await
}

/// Answers a request that reaches no operation.
pub(crate) async fn refuse(service: &Service, error: Error, request: Request) -> Response {
    service.metrics.refused(&error);
    let (head, body) = request.into_parts();
    exchange::refuse(error, &head.headers, body).await
}
