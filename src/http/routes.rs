//! The table of routes. A handler's `#[utoipa::path]` declares its method and path, and its
//! row here names its operation. The router and the OpenAPI document are both made from those.

use std::sync::Arc;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;

use super::problem::Problem;
use super::{answers, events, exchange, feeds, operating, otlp, sketches};
use crate::service::{Operation, Service};

/// The OpenAPI tag of the routes whose body is a batch of events.
pub(super) const TAKES_EVENTS: &str = "events";

pub(super) type Handler = fn(Arc<Service>, Request) -> BoxFuture<'static, Response>;

macro_rules! routes {
    (
        operations { $($module:ident::$handler:ident $operation:ident,)* }
        probes { $($probe_module:ident::$probe:ident,)* }
    ) => {
        #[derive(utoipa::OpenApi)]
        #[openapi(
            paths($($module::$handler,)* $($probe_module::$probe,)*),
            components(schemas(Problem))
        )]
        pub(super) struct Api;

        /// Each handler with its name, which is its `operationId` in [`Api`].
        pub(super) const HANDLERS: &[(&str, Handler)] = &[
            $((stringify!($handler), |service, request| {
                Box::pin(exchange::serve(service, Operation::$operation, request, $module::$handler))
            }),)*
            $((stringify!($probe), |service, _| {
                Box::pin(async move { $probe_module::$probe(&service).await.into_response() })
            }),)*
        ];
    };
}

routes! {
    operations {
        sketches::list                List,
        sketches::create              Create,
        sketches::describe            Describe,
        sketches::patch               Patch,
        sketches::drop_sketch         Delete,
        sketches::reset               Reset,
        sketches::plan                Plan,
        sketches::merge               Merge,
        sketches::export              Export,
        sketches::import              Import,
        sketches::backup              Backup,
        sketches::restore             Restore,
        events::insert                Write,
        events::delete                Write,
        events::events                Write,
        events::named_events          Write,
        feeds::feed                   Feed,
        feeds::feeds                  Feeds,
        otlp::logs                    Otlp,
        otlp::traces                  Otlp,
        answers::top_k                TopK,
        answers::query                Query,
        answers::query_list           Query,
        answers::heavy_hitters        HeavyHitters,
        answers::trending             Trending,
        answers::history              History,
        answers::history_across       History,
        answers::top_k_across         TopK,
        answers::query_across         Query,
        answers::query_list_across    Query,
        answers::heavy_hitters_across HeavyHitters,
        operating::cluster            Cluster,
        operating::metrics            Metrics,
    }
    probes {
        operating::healthz,
        operating::readyz,
    }
}
