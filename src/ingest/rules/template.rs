//! Text with fields in it, such as `{method} {path|route}`.

use super::filter::Filter;
use crate::ingest::diagnostics::{Error, quote};
use crate::ingest::values::field_name;

const MAX_TEXT_BYTES: usize = 1024;
const MAX_TEMPLATE_FIELDS: usize = 8;
const MAX_FILTERS: usize = 8;

#[derive(Debug, Clone)]
pub(crate) enum TemplatePiece {
    Text(String),
    Field(String, Vec<Filter>),
}

#[derive(Debug, Clone)]
pub(crate) struct Template {
    pub(crate) pieces: Vec<TemplatePiece>,
}

impl Template {
    /// `option` is the option that gave the template, for errors.
    pub(crate) fn parse(option: &'static str, text: &str) -> Result<Self, Error> {
        let invalid = |cause: &str| Error::of_option(option, format!("{} {cause}", quote(text)));
        if text.len() > MAX_TEXT_BYTES {
            return Err(invalid(&format!("is longer than {MAX_TEXT_BYTES} bytes")));
        }
        let mut pieces = Vec::new();
        let mut literal = String::new();
        let mut rest = text;
        while let Some(at) = rest.find(['{', '}']) {
            let (brace, after) = rest[at..].split_at(1);
            literal += &rest[..at];
            if let Some(after) = after.strip_prefix(brace) {
                literal += brace;
                rest = after;
                continue;
            }
            let closed =
                after.split_once('}').filter(|(inside, _)| brace == "{" && !inside.contains('{'));
            let (inside, after) = closed.ok_or_else(|| {
                invalid("has a brace with no partner; double a brace that is text")
            })?;
            let mut words = inside.split('|');
            let name = field_name(option, words.next().unwrap_or_default().trim())?;
            let filters = words.map(Filter::parse).collect::<Result<Vec<_>, _>>()?;
            if filters.len() > MAX_FILTERS {
                return Err(invalid(&format!("has more than {MAX_FILTERS} filters on one field")));
            }
            pieces.extend(
                (!literal.is_empty()).then(|| TemplatePiece::Text(std::mem::take(&mut literal))),
            );
            pieces.push(TemplatePiece::Field(name, filters));
            rest = after;
        }
        literal += rest;
        pieces.extend((!literal.is_empty()).then_some(TemplatePiece::Text(literal)));
        let template = Self { pieces };
        if template.fields().count() > MAX_TEMPLATE_FIELDS {
            return Err(invalid(&format!("has more than {MAX_TEMPLATE_FIELDS} fields")));
        }
        Ok(template)
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = (&str, &[Filter])> + Clone {
        self.pieces.iter().filter_map(|piece| match piece {
            TemplatePiece::Field(name, filters) => Some((name.as_str(), filters.as_slice())),
            TemplatePiece::Text(_) => None,
        })
    }

    /// The most bytes of an item that do not come from its record.
    pub(crate) fn own_bytes(&self) -> usize {
        let bytes = |piece: &TemplatePiece| match piece {
            TemplatePiece::Text(text) => text.len(),
            TemplatePiece::Field(_, filters) => filters.iter().map(Filter::own_bytes).sum(),
        };
        self.pieces.iter().map(bytes).sum()
    }
}
