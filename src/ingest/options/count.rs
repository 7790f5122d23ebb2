//! What the caller says to count in each record: its item, weight, time and op, and when.

use crate::ingest::rules::{Condition, NameTemplate, Template};
use crate::ingest::values::ExactDecimal;

#[derive(Debug, Clone, Default)]
pub(crate) struct CountOptions {
    pub(crate) item_fields: Vec<String>,
    pub(crate) item: Option<Template>,
    pub(crate) weight_fields: Vec<String>,
    pub(crate) weight_scale: Option<ExactDecimal>,
    pub(crate) time_field: Option<String>,
    pub(crate) op_field: Option<String>,
    pub(crate) insert_ops: Vec<String>,
    pub(crate) delete_ops: Vec<String>,
    pub(crate) conditions: Vec<Condition>,
}

impl CountOptions {
    /// Makes weights round to whole numbers, as `weight_scale=1` does.
    pub(crate) fn round_weights(&mut self) {
        if !self.weight_fields.is_empty() {
            self.weight_scale.get_or_insert(ExactDecimal::ONE);
        }
    }

    pub(crate) fn names_item(&self) -> bool {
        self.item.is_some() || !self.item_fields.is_empty()
    }

    /// The fields that make up the item.
    pub(crate) fn item_names(&self) -> impl Iterator<Item = &str> + Clone {
        let in_template = self.item.iter().flat_map(Template::fields).map(|(name, _)| name);
        self.item_fields.iter().map(String::as_str).chain(in_template)
    }

    /// Whether any option is set, which makes the input records of the user's own shape.
    pub(crate) fn names_fields(&self) -> bool {
        self.names_item()
            || self.weight_scale.is_some()
            || self.time_field.is_some()
            || self.op_field.is_some()
            || self.weight_fields.len() + self.conditions.len() > 0
            || self.insert_ops.len() + self.delete_ops.len() > 0
    }
}

/// One thing that a feed counts in each record, and the sketch that takes it.
#[derive(Debug, Clone)]
pub(crate) struct FeedCount {
    pub(crate) sketch: NameTemplate,
    pub(crate) count: CountOptions,
}
