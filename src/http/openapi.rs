//! The OpenAPI document. Handlers describe themselves; what they share is added here.

use std::sync::LazyLock;

use axum::response::Response;
use bytes::Bytes;
use serde_json::{Value, json};
use utoipa::openapi::{KnownFormat, ObjectBuilder, RefOr, Schema, SchemaFormat, Type};
use utoipa::{OpenApi, PartialSchema, ToSchema};

use super::problem::{self, Problem};
use super::reply::{self, JSON, PROTOBUF};
use super::{answers, events, operating, sketches};
use crate::error::Code;
use crate::ingest::{MEDIA_TYPES, PARAMETERS};
use crate::service::NAME_PATTERN;
use crate::sketch::MAX_ITEM_BYTES;

#[derive(OpenApi)]
#[openapi(
    paths(
        sketches::list,
        sketches::create,
        sketches::describe,
        sketches::drop_sketch,
        sketches::reset,
        sketches::plan,
        sketches::merge,
        sketches::export,
        sketches::import,
        sketches::backup,
        sketches::restore,
        events::insert,
        events::delete,
        events::events,
        answers::top_k,
        answers::query,
        answers::query_list,
        answers::heavy_hitters,
        answers::trending,
        answers::top_k_across,
        answers::query_across,
        answers::query_list_across,
        answers::heavy_hitters_across,
        operating::cluster,
        operating::metrics,
        operating::healthz,
        operating::readyz,
    ),
    components(schemas(Problem))
)]
struct Api;

/// The schema of an opaque body.
pub(super) struct Binary;

impl ToSchema for Binary {}

impl PartialSchema for Binary {
    fn schema() -> RefOr<Schema> {
        let format = SchemaFormat::KnownFormat(KnownFormat::Binary);
        ObjectBuilder::new().schema_type(Type::String).format(Some(format)).into()
    }
}

/// The schema of a query's body, which the decoder reads.
pub(super) struct ItemList;

impl ToSchema for ItemList {}

impl PartialSchema for ItemList {
    fn schema() -> RefOr<Schema> {
        let items = utoipa::openapi::Ref::from_schema_name("Item");
        utoipa::openapi::ArrayBuilder::new().items(items).examples([json!(["/home", 42])]).into()
    }
}

pub(super) async fn page() -> Response {
    static PAGE: LazyLock<Bytes> = LazyLock::new(|| document().to_string().into());
    reply::bytes(JSON, PAGE.clone())
}

fn document() -> Value {
    let mut document = json!(Api::openapi());
    document["security"] = json!([{"bearer": []}, {}]);
    document["components"]["securitySchemes"] =
        json!({"bearer": {"type": "http", "scheme": "bearer"}});
    add_entry_schemas(&mut document["components"]["schemas"]);
    for (path, methods) in document["paths"].as_object_mut().into_iter().flatten() {
        for (method, operation) in methods.as_object_mut().into_iter().flatten() {
            complete(path, method, operation);
        }
    }
    document
}

fn complete(path: &str, method: &str, operation: &mut Value) {
    let mut parameters = operation["parameters"].as_array().cloned().unwrap_or_default();
    if path.contains("{name}") {
        let schema = json!({"type": "string", "pattern": NAME_PATTERN});
        parameters.insert(0, json!({"name": "name", "in": "path", "required": true, "schema": schema, "example": "pages"}));
        if method != "get" && !path.ends_with("/query") {
            parameters.push(json!({
                "name": "Idempotency-Key", "in": "header",
                "description": "A repeat with this key is not applied again.",
                "schema": {"type": "string", "minLength": 1, "maxLength": 255},
            }));
        }
    }
    if operation["tags"][0] == "events" {
        parameters.extend(PARAMETERS.iter().map(|(name, description)| {
            json!({"name": name, "in": "query", "description": description, "schema": {"type": "string"}})
        }));
        let content: serde_json::Map<_, _> =
            MEDIA_TYPES.iter().map(|&kind| (kind.into(), batch_body(kind))).collect();
        operation["requestBody"] = json!({"required": true, "content": content});
    }
    operation["parameters"] = parameters.into();
    for (class, description) in [(4, "The request is refused"), (5, "The server cannot do it now")]
    {
        let codes = Code::ALL.iter().filter(|code| code.http_status() / 100 == class);
        let codes: Vec<_> =
            codes.map(|code| format!("{} `{}`", code.http_status(), code.name())).collect();
        operation["responses"][format!("{class}XX")] = json!({
            "description": format!("{description}: {}", codes.join(", ")),
            "content": {problem::MEDIA_TYPE: {"schema": reference("Problem")}},
        });
    }
}

fn batch_body(media_type: &str) -> Value {
    let text = |example: &str| json!({"schema": {"type": "string"}, "example": example});
    match media_type {
        JSON => {
            json!({"schema": reference("Batch"), "example": ["/home", 42, {"item": "/pay", "weight": 3}]})
        }
        PROTOBUF => json!({"schema": reference("Binary")}),
        "application/x-ndjson" => {
            json!({"schema": {"type": "string", "description": "An entry on each line."}})
        }
        "text/csv" => text("item,weight\n/pay,3\n"),
        "text/tab-separated-values" => text("item\tweight\n/pay\t3\n"),
        _ => text("/home\n/pay\n"),
    }
}

fn add_entry_schemas(schemas: &mut Value) {
    schemas["Item"] = json!({
        "description": format!("Text of up to {MAX_ITEM_BYTES} bytes. An integer is the same item as its decimal text."),
        "type": ["string", "integer"],
    });
    schemas["Entry"] = json!({
        "description": "An event. With `item_field` it is any record instead.",
        "type": "object",
        "properties": {
            "item": reference("Item"),
            "weight": {"type": "integer", "default": 1, "description": "Negative for a delete, on `/events` without `op`."},
            "op": {"enum": ["insert", "delete"]},
            "time": {"type": ["string", "number"], "description": "RFC 3339 or Unix seconds; the default is arrival."},
        },
    });
    let entries =
        json!({"type": "array", "items": {"anyOf": [reference("Item"), reference("Entry")]}});
    let wrapped =
        json!({"type": "object", "required": ["items"], "properties": {"items": entries}});
    schemas["Batch"] = json!({"anyOf": [entries, reference("Entry"), wrapped]});
}

fn reference(schema: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{schema}")})
}
