//! The routes that count, for one sketch or added up over several.

use axum::response::Response;

use super::exchange::Exchange;
use super::query::{Across, Heavy, Items, Lines, Order, Rows, Towards, When};
use super::reply;
use super::schemas::ItemList;
use crate::error::Result;
use crate::ingest;
use crate::limits::{Pool, blocking};
use crate::service::{Selection, history_question};
use crate::sketch::{Answer, History, Question, Trending};

/// List the top items
#[utoipa::path(get, path = "/v1/sketches/{name}/topk", tag = "answers", params(Rows, Order, When),
    responses((status = 200, description = "Highest first, ties by item bytes", body = Answer)))]
pub(super) async fn top_k(
    exchange: Exchange<'_>,
    (top, when): ((Rows, Order), When),
) -> Result<Response> {
    answer(exchange, None, top.try_into()?, when).await
}

/// Count items
#[utoipa::path(get, path = "/v1/sketches/{name}/query", tag = "answers", params(Items, When),
    responses((status = 200, description = "A row for each item, in order", body = Answer)))]
pub(super) async fn query(
    exchange: Exchange<'_>,
    (items, when): (Items, When),
) -> Result<Response> {
    answer(exchange, None, items.try_into()?, when).await
}

/// Count the items of an array
#[utoipa::path(post, path = "/v1/sketches/{name}/query", tag = "answers", params(When), request_body = ItemList,
    responses((status = 200, description = "A row for each item, in order", body = Answer)))]
pub(super) async fn query_list(exchange: Exchange<'_>, when: When) -> Result<Response> {
    answer_list(exchange, None, when).await
}

/// List the items at or above a threshold
#[utoipa::path(get, path = "/v1/sketches/{name}/heavy-hitters", tag = "answers", params(Heavy, When),
    responses((status = 200, description = "Highest first", body = Answer)))]
pub(super) async fn heavy_hitters(
    exchange: Exchange<'_>,
    (heavy, when): (Heavy, When),
) -> Result<Response> {
    answer(exchange, None, heavy.try_into()?, when).await
}

/// List the items of a window that rose or fell most against the range before
#[utoipa::path(get, path = "/v1/sketches/{name}/trending", tag = "answers", params(Rows, Towards, When),
    responses((status = 200, description = "Largest change first", body = Trending)))]
pub(super) async fn trending(
    exchange: Exchange<'_>,
    (rows, (towards, when)): (Rows, (Towards, When)),
) -> Result<Response> {
    let trending =
        exchange.caller.trending(exchange.name, rows.k, towards.direction, when.into()).await?;
    reply::rows(&exchange.caller, trending).await
}

/// List the top items of several sketches together
#[utoipa::path(get, path = "/v1/topk", tag = "answers", params(Across, Rows, Order, When),
    responses((status = 200, description = "Highest first, ties by item bytes", body = Answer)))]
pub(super) async fn top_k_across(
    exchange: Exchange<'_>,
    (across, (top, when)): (Across, ((Rows, Order), When)),
) -> Result<Response> {
    answer(exchange, Some(across), top.try_into()?, when).await
}

/// Count items over several sketches
#[utoipa::path(get, path = "/v1/query", tag = "answers", params(Across, Items, When),
    responses((status = 200, description = "A row for each item, in order", body = Answer)))]
pub(super) async fn query_across(
    exchange: Exchange<'_>,
    (across, (items, when)): (Across, (Items, When)),
) -> Result<Response> {
    answer(exchange, Some(across), items.try_into()?, when).await
}

/// Count the items of an array over several sketches
#[utoipa::path(post, path = "/v1/query", tag = "answers", params(Across, When), request_body = ItemList,
    responses((status = 200, description = "A row for each item, in order", body = Answer)))]
pub(super) async fn query_list_across(
    exchange: Exchange<'_>,
    (across, when): (Across, When),
) -> Result<Response> {
    answer_list(exchange, Some(across), when).await
}

/// List the items at or above a threshold over several sketches
#[utoipa::path(get, path = "/v1/heavy-hitters", tag = "answers", params(Across, Heavy, When),
    responses((status = 200, description = "Highest first", body = Answer)))]
pub(super) async fn heavy_hitters_across(
    exchange: Exchange<'_>,
    (across, (heavy, when)): (Across, (Heavy, When)),
) -> Result<Response> {
    answer(exchange, Some(across), heavy.try_into()?, when).await
}

/// Follow items of a window through time
#[utoipa::path(get, path = "/v1/sketches/{name}/history", tag = "answers", params(Lines, When),
    responses((status = 200, description = "A point for every step", body = History)))]
pub(super) async fn history(
    exchange: Exchange<'_>,
    (lines, when): (Lines, When),
) -> Result<Response> {
    answer_history(exchange, None, lines, when).await
}

/// Follow items of several windows together through time
#[utoipa::path(get, path = "/v1/history", tag = "answers", params(Across, Lines, When),
    responses((status = 200, description = "A point for every step", body = History)))]
pub(super) async fn history_across(
    exchange: Exchange<'_>,
    (across, (lines, when)): (Across, (Lines, When)),
) -> Result<Response> {
    answer_history(exchange, Some(across), lines, when).await
}

fn selection(exchange: &Exchange<'_>, across: Option<Across>) -> Selection {
    let own = || Selection { names: vec![exchange.name.into()], ..Selection::default() };
    across.map_or_else(own, Selection::from)
}

async fn answer_history(
    exchange: Exchange<'_>,
    across: Option<Across>,
    lines: Lines,
    when: When,
) -> Result<Response> {
    let (selection, question) =
        (selection(&exchange, across), history_question(lines.item, lines.k)?);
    let history = exchange.caller.history(selection, question, when.into(), lines.step).await?;
    reply::rows(&exchange.caller, history).await
}

async fn answer_list(
    mut exchange: Exchange<'_>,
    across: Option<Across>,
    when: When,
) -> Result<Response> {
    let body = exchange.batch_body().await?;
    // Two bytes, `1,`, become a string with its heap.
    let _memory = exchange.caller.service.budget.reserve(Pool::Requests, 32 * body.len())?;
    let items = blocking::run(body.len(), || ingest::decode_items(&body)).await?;
    answer(exchange, across, Question::Query { items }, when).await
}

async fn answer(
    exchange: Exchange<'_>,
    across: Option<Across>,
    question: Question,
    when: When,
) -> Result<Response> {
    let selection = selection(&exchange, across);
    let answer = exchange.caller.answer(selection, question, when.into()).await?;
    reply::rows(&exchange.caller, answer).await
}
