//! Rewrites the forms that protobuf's JSON allows and the OTLP crate rejects: a null for a default,
//! a list that is left out when empty, and a number in quotes.

use serde_json::{Map, Value};

pub(super) fn rewrite(json: &[u8]) -> Option<Vec<u8>> {
    let mut value = serde_json::from_slice(json).ok()?;
    rewrite_value(&mut value);
    serde_json::to_vec(&value).ok()
}

/// The recursion is bounded, because serde_json limits the depth of what it parses.
fn rewrite_value(value: &mut Value) {
    match value {
        Value::Array(elements) => elements.iter_mut().for_each(rewrite_value),
        Value::Object(members) => rewrite_object(members),
        _ => {}
    }
}

fn rewrite_object(members: &mut Map<String, Value>) {
    members.values_mut().for_each(rewrite_value);
    members.retain(|key, value| {
        let is_empty = value.as_object().is_some_and(Map::is_empty);
        !(value.is_null() || (is_empty && matches!(key.as_str(), "value" | "body")))
    });
    for key in ["arrayValue", "kvlistValue"] {
        if let Some(Value::Object(list)) = members.get_mut(key) {
            list.entry("values").or_insert(Value::Array(Vec::new()));
        }
    }
    // Every field is read as text in the end, and JSON has no number for NaN.
    if members.get("doubleValue").is_some_and(Value::is_string) {
        let text = members.remove("doubleValue").unwrap_or_default();
        members.insert("stringValue".into(), text);
    }
}
