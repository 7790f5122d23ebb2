//! The OpenAPI schemas of bodies that no Rust type describes.

use serde_json::json;
use utoipa::openapi::{KnownFormat, ObjectBuilder, RefOr, Schema, SchemaFormat, Type};
use utoipa::{PartialSchema, ToSchema};

/// The schema of an opaque body.
pub(super) struct Binary;

impl ToSchema for Binary {}

impl PartialSchema for Binary {
    fn schema() -> RefOr<Schema> {
        let format = SchemaFormat::KnownFormat(KnownFormat::Binary);
        ObjectBuilder::new().schema_type(Type::String).format(Some(format)).into()
    }
}

/// The schema of the array of items that a `POST` to `/query` sends.
pub(super) struct ItemList;

impl ToSchema for ItemList {}

impl PartialSchema for ItemList {
    fn schema() -> RefOr<Schema> {
        let items = utoipa::openapi::Ref::from_schema_name("Item");
        utoipa::openapi::ArrayBuilder::new().items(items).examples([json!(["/home", 42])]).into()
    }
}
