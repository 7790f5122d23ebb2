//! The options of each count, with the name of each field resolved to an index.

use crate::ingest::options::{CountOptions, RecordOptions};
use crate::ingest::rules::{Filter, NameTemplate, Template, TemplatePiece};
use crate::ingest::values::Field;

/// The fields that a format reads when the caller names none.
#[derive(Clone, Copy)]
pub(crate) struct DefaultFields {
    /// A record that lacks this field is skipped. With `None`, the defaults are the keys of an
    /// entry: `item`, `weight`, `time` and `op`.
    pub(crate) item: Option<&'static str>,
    pub(crate) time: Option<&'static str>,
}

impl DefaultFields {
    pub(crate) const ENTRY: Self = Self { item: None, time: None };
}

pub(super) enum Part<'a> {
    Text(&'a str),
    Field(usize, &'a [Filter]),
}

impl Part<'_> {
    pub(super) fn field(&self) -> Option<usize> {
        match *self {
            Self::Text(_) => None,
            Self::Field(index, _) => Some(index),
        }
    }
}

pub(super) struct CountPlan<'a> {
    pub(super) index: usize,
    pub(super) sketch: Option<(&'a NameTemplate, Vec<Part<'a>>)>,
    pub(super) item: Vec<Part<'a>>,
    pub(super) has_default_item: bool,
    pub(super) weights: Vec<usize>,
    pub(super) time: Option<usize>,
    pub(super) op: Option<usize>,
    /// The field of each of the options' conditions.
    pub(super) conditions: Vec<usize>,
    pub(super) options: &'a CountOptions,
}

/// The fields that a format must look for, and what each count does with them.
#[derive(Default)]
pub(crate) struct Plan<'a> {
    pub(crate) fields: Vec<Field<'a>>,
    /// The indices of the fields that may come from the record around an unwrapped line.
    pub(crate) wrapper_fields: Vec<usize>,
    pub(super) counts: Vec<CountPlan<'a>>,
}

impl<'a> Plan<'a> {
    pub(crate) fn new(options: &'a RecordOptions, defaults: DefaultFields) -> Self {
        let mut plan = Self::default();
        for count in options.counts() {
            plan.add_count(count, defaults, options.ignores_default_time);
        }
        for (index, count) in options.feed_counts.iter().flat_map(|it| it.iter()).enumerate() {
            let parts = plan.parts(&count.sketch.template, "sketch");
            plan.counts[index].sketch = Some((&count.sketch, parts));
        }
        let may_be_in_wrapper = |name| {
            options.unwrap.as_ref().is_some_and(|wrapping| wrapping != name)
                && options.counts().any(|count| count.time_field.as_deref() == Some(name))
        };
        for (index, field) in plan.fields.iter_mut().enumerate() {
            if may_be_in_wrapper(field.name) {
                plan.wrapper_fields.push(index);
                field.is_required = false;
            }
            // One required column is enough to recognise the header.
            field.is_required &= index == 0 || !options.is_lenient();
        }
        plan
    }

    fn add_count(&mut self, options: &'a CountOptions, defaults: DefaultFields, is_timeless: bool) {
        let mut item = options.item.as_ref().map(|it| self.parts(it, "item")).unwrap_or_default();
        for name in &options.item_fields {
            item.extend((!item.is_empty()).then_some(Part::Text(" ")));
            item.push(Part::Field(self.named(name, "item_field"), &[]));
        }
        if item.is_empty() {
            let index = self.optional(defaults.item.unwrap_or("item"), "item_field");
            self.fields[index].is_required = true;
            item.push(Part::Field(index, &[]));
        }
        let entry_key = |key| (!options.names_item() && defaults.item.is_none()).then_some(key);
        let mut role = |named: Option<&'a String>, default: Option<&'a str>, option| match named {
            Some(name) => Some(self.named(name, option)),
            None => Some(self.optional(default?, option)),
        };
        let mut named_weights = options.weight_fields.iter();
        let first_weight = role(named_weights.next(), entry_key("weight"), "weight_field");
        let other_weights = named_weights.filter_map(|it| role(Some(it), None, "weight_field"));
        let weights = first_weight.into_iter().chain(other_weights).collect();
        let default_time = defaults.time.or(entry_key("time")).filter(|_| !is_timeless);
        let time = role(options.time_field.as_ref(), default_time, "time_field");
        let op = role(options.op_field.as_ref(), entry_key("op"), "op_field");
        let conditions =
            options.conditions.iter().map(|it| self.named(&it.field, "where")).collect();
        self.counts.push(CountPlan {
            index: self.counts.len(),
            sketch: None,
            item,
            has_default_item: !options.names_item() && defaults.item.is_some(),
            weights,
            time,
            op,
            conditions,
            options,
        });
    }

    /// The index of a field that is read unless `option` names another.
    fn optional(&mut self, name: &'a str, option: &'static str) -> usize {
        self.fields.iter().position(|field| field.name == name).unwrap_or_else(|| {
            self.fields.push(Field { name, option, is_named: false, is_required: false });
            self.fields.len() - 1
        })
    }

    /// The index of a field that `option` names.
    fn named(&mut self, name: &'a str, option: &'static str) -> usize {
        let index = self.optional(name, option);
        if !self.fields[index].is_named {
            self.fields[index] = Field::required(name, option);
        }
        index
    }

    fn parts(&mut self, template: &'a Template, option: &'static str) -> Vec<Part<'a>> {
        let part = |piece: &'a TemplatePiece| match piece {
            TemplatePiece::Text(text) => Part::Text(text),
            TemplatePiece::Field(name, filters) => Part::Field(self.named(name, option), filters),
        };
        template.pieces.iter().map(part).collect()
    }
}
