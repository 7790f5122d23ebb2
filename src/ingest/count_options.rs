//! What the caller says to count in each record: its item, weight, time and op, and when.

use super::error::{Error, quote};
use super::exact::Exact;
use super::record::field_name;
use super::record_options::set_once;
use super::rules::{Condition, Template};

const MAX_ITEM_FIELDS: usize = 8;
const MAX_WEIGHT_FIELDS: usize = 4;
const MAX_CONDITIONS: usize = 16;
const MAX_OP_WORDS: usize = 32;

#[derive(Debug, Clone, Default)]
pub(crate) struct CountOptions {
    pub(super) item_fields: Vec<String>,
    pub(super) item: Option<Template>,
    pub(super) weight_fields: Vec<String>,
    pub(super) weight_scale: Option<Exact>,
    pub(super) time_field: Option<String>,
    pub(super) op_field: Option<String>,
    pub(super) insert_ops: Vec<String>,
    pub(super) delete_ops: Vec<String>,
    pub(super) conditions: Vec<Condition>,
}

impl CountOptions {
    /// Takes one parameter; false if there is none of that name.
    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<bool, Error> {
        match key {
            "item_field" => {
                add(&mut self.item_fields, MAX_ITEM_FIELDS, key, field_name(key, value)?)?
            }
            "item" => {
                let template = Template::parse(key, value)?;
                if template.fields().next().is_none() {
                    let detail = format!(
                        "item {} names no field; write one in braces, as in {{path}}",
                        quote(value)
                    );
                    return Err(Error::invalid(detail));
                }
                set_once(&mut self.item, key, template)?;
            }
            "weight_field" => {
                add(&mut self.weight_fields, MAX_WEIGHT_FIELDS, key, field_name(key, value)?)?
            }
            "weight_scale" => {
                let scale =
                    Exact::parse(value.trim()).filter(|it| it.is_positive()).ok_or_else(|| {
                        Error::invalid(format!(
                            "weight_scale is {}; give a number above 0, such as 1000",
                            quote(value)
                        ))
                    })?;
                set_once(&mut self.weight_scale, key, scale)?;
            }
            "time_field" => set_once(&mut self.time_field, key, field_name(key, value)?)?,
            "op_field" => set_once(&mut self.op_field, key, field_name(key, value)?)?,
            "insert_op" | "delete_op" => self.add_op_words(key, value)?,
            "where" => add(&mut self.conditions, MAX_CONDITIONS, key, Condition::parse(value)?)?,
            _ => return Ok(false),
        }
        if self.item.is_some() && !self.item_fields.is_empty() {
            return Err(Error::invalid("give item or item_field, not both"));
        }
        Ok(true)
    }

    fn add_op_words(&mut self, key: &str, words: &str) -> Result<(), Error> {
        let (ours, others) = match key {
            "insert_op" => (&mut self.insert_ops, &self.delete_ops),
            _ => (&mut self.delete_ops, &self.insert_ops),
        };
        for word in words.split(',').map(str::trim) {
            if word.is_empty() || others.iter().any(|other| other.eq_ignore_ascii_case(word)) {
                let detail = format!("{key} {} must be a word, and mean only one op", quote(word));
                return Err(Error::invalid(detail));
            }
            add(ours, MAX_OP_WORDS, key, word.into())?;
        }
        Ok(())
    }

    pub(crate) fn round_weights(&mut self) {
        if !self.weight_fields.is_empty() {
            self.weight_scale.get_or_insert(Exact::ONE);
        }
    }

    pub(crate) fn names_item(&self) -> bool {
        self.item.is_some() || !self.item_fields.is_empty()
    }

    /// The fields that make up the item.
    pub(super) fn item_names(&self) -> impl Iterator<Item = &str> + Clone {
        let in_template = self.item.iter().flat_map(Template::fields).map(|(name, _)| name);
        self.item_fields.iter().map(String::as_str).chain(in_template)
    }

    /// Whether it says anything, which makes the input records of the user's own shape.
    pub(super) fn names_fields(&self) -> bool {
        self.names_item()
            || self.weight_scale.is_some()
            || self.time_field.is_some()
            || self.op_field.is_some()
            || self.weight_fields.len() + self.conditions.len() > 0
            || self.insert_ops.len() + self.delete_ops.len() > 0
    }
}

fn add<T>(list: &mut Vec<T>, most: usize, key: &str, value: T) -> Result<(), Error> {
    if list.len() == most {
        return Err(Error::invalid(format!("give {key} at most {most} times")));
    }
    list.push(value);
    Ok(())
}
