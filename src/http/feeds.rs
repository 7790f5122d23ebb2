//! The routes of feeds.

use axum::http::header;
use axum::response::Response;

use super::exchange::Exchange;
use super::query::{Pairs, unescape, unknown};
use super::reply::{self, JSON};
use crate::error::{Code, Result};
use crate::service::{Fed, FeedList, Target};

/// Send records to a feed
#[utoipa::path(post, path = "/v1/feeds/{name}", tag = "feeds",
    params(
        ("format" = Option<String>, Query, description = "The body's format, if the feed names none."),
        ("charset" = Option<String>, Query, description = "The body's character set.")),
    request_body(content = String, content_type = "text/plain", description = "Records, in any format of records"),
    responses((status = 200, description = "Every event is saved, or counted as skipped or late", body = Fed)))]
pub(super) async fn feed(mut exchange: Exchange<'_>, pairs: Pairs) -> Result<Response> {
    let name = unescape(exchange.path.rsplit('/').next().unwrap_or_default()).unwrap_or_default();
    let mut options = exchange.caller.feed(&name)?.options.clone();
    for (key, value) in &pairs.0 {
        if !matches!(&**key, "format" | "charset") {
            return Err(unknown(key));
        }
        options.set(key, value).map_err(|error| Code::InvalidParameter.because(error.detail))?;
    }
    // Shippers label their lines in many ways, and the lines themselves are a surer sign.
    if options.set_content_type(exchange.text_header(&header::CONTENT_TYPE)?).is_err() {
        options.set_content_type(None)?;
    }
    let body = exchange.batch_body().await?;
    let body = exchange.unpack_unlabelled(body).await?;
    let target = Target { name: &name, ..exchange.target()? };
    Ok(reply::small(JSON, &exchange.caller.write_feed(target, body, options).await?))
}

/// List the feeds, with what each has done
#[utoipa::path(get, path = "/v1/feeds", tag = "feeds",
    responses((status = 200, description = "The feeds, as this node has seen them", body = FeedList)))]
pub(super) async fn feeds(exchange: Exchange<'_>, (): ()) -> Result<Response> {
    Ok(reply::small(JSON, &exchange.caller.feeds()))
}
