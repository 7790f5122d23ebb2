//! Finds the handler for a request.

use std::sync::{Arc, LazyLock};

use axum::extract::{Request, State};
use axum::http::Method;
use axum::response::Response;
use axum::routing::{MethodFilter, get, on};
use bytes::Bytes;
use tower::Service as _;
use utoipa::OpenApi;

use super::request::exchange;
use super::routes::{Api, HANDLERS, Handler, TAKES_EVENTS};
use super::{openapi, response};
use crate::error::{Code, Error};
use crate::ingest::quote;
use crate::limits::blocking;
use crate::service::Service;

pub(crate) struct Router {
    service: Arc<Service>,
    general: axum::Router,
    /// The routes that take a sketch's events, by the last segment of their path.
    batch_routes: Vec<(String, Handler)>,
}

impl Router {
    pub(crate) fn new(service: Arc<Service>) -> Self {
        let mut general = axum::Router::new();
        let mut batch_routes = Vec::new();
        for (path, item) in Api::openapi().paths.paths {
            for (method, declared) in [
                (MethodFilter::GET, item.get),
                (MethodFilter::PUT, item.put),
                (MethodFilter::POST, item.post),
                (MethodFilter::PATCH, item.patch),
                (MethodFilter::DELETE, item.delete),
            ] {
                let Some(declared) = declared else { continue };
                let id = declared.operation_id.as_deref();
                let row = HANDLERS.iter().find(|(name, _)| Some(*name) == id);
                let &(_, handler) = row.expect("one table lists both the paths and the handlers");
                let serve = move |State(service), request| handler(service, request);
                general = general.route(&path, on(method, serve));
                if declared.tags.iter().flatten().any(|tag| tag == TAKES_EVENTS) {
                    batch_routes.extend(action_of(&path).map(|action| (action.into(), handler)));
                }
            }
        }
        let general = general
            .route("/openapi.json", get(openapi_page))
            .merge(crate::dashboard::routes())
            .fallback(no_route)
            .method_not_allowed_fallback(wrong_method)
            .with_state(service.clone());
        Self { service, general, batch_routes }
    }

    /// A batch skips axum's router, which would cost more than a small batch itself does.
    pub(crate) async fn serve(&self, request: Request) -> Response {
        let action = action_of(request.uri().path()).filter(|_| request.method() == Method::POST);
        let route = self.batch_routes.iter().find(|(known, _)| Some(known.as_str()) == action);
        let Some((_, handler)) = route else {
            let Ok(response) = self.general.clone().call(request).await;
            return response;
        };
        let response = handler(self.service.clone(), request).await;
        // On one core, replies cost less if they leave together. Group commit already gathers
        // them, so only a server with no log has to yield.
        if !self.service.has_log() && blocking::has_one_worker() {
            tokio::task::yield_now().await;
        }
        response
    }
}

/// The `ACTION` of `/v1/sketches/NAME/ACTION`.
fn action_of(path: &str) -> Option<&str> {
    let (name, action) = path.strip_prefix("/v1/sketches/")?.split_once('/')?;
    (!name.is_empty()).then_some(action)
}

async fn openapi_page() -> Response {
    static PAGE: LazyLock<Bytes> =
        LazyLock::new(|| openapi::document(Api::openapi()).to_string().into());
    response::bytes(response::JSON, PAGE.clone())
}

async fn no_route(State(service): State<Arc<Service>>, request: Request) -> Response {
    let detail =
        format!("there is no route {}; /openapi.json lists them", quote(request.uri().path()));
    reject(&service, Code::RouteNotFound.because(detail), request).await
}

async fn wrong_method(State(service): State<Arc<Service>>, request: Request) -> Response {
    let detail = format!(
        "this route does not take {}; the Allow header lists what it takes",
        quote(request.method().as_str())
    );
    reject(&service, Code::MethodNotAllowed.because(detail), request).await
}

/// Answers a request that reaches no operation.
pub(crate) async fn reject(service: &Service, error: Error, request: Request) -> Response {
    service.metrics.count_rejection(&error);
    let (head, body) = request.into_parts();
    exchange::reject(error, &head.headers, body, false).await
}
