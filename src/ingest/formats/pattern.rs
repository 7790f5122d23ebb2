//! Lines whose fields are the named groups of a regular expression.

use std::sync::Arc;

use regex::{CaptureLocations, Regex};

use super::line_records::LineFormat;
use crate::ingest::diagnostics::{Error, Reason, quote};
use crate::ingest::options::RecordOptions;
use crate::ingest::rules::expression;
use crate::ingest::values::{Field, LINE, Value};

#[derive(Clone)]
struct Pattern {
    regex: Arc<Regex>,
    /// The group of each field.
    groups: Vec<Option<usize>>,
    found: CaptureLocations,
}

pub(crate) fn open(
    fields: &[Field<'_>],
    options: &RecordOptions,
) -> Result<Box<dyn LineFormat>, Error> {
    let regex = options.pattern.clone().ok_or_else(|| Error::invalid("give a pattern"))?;
    let group = |field: &Field<'_>| regex.capture_names().position(|name| name == Some(field.name));
    let is_lacking = |it: &&Field<'_>| it.is_required && it.name != LINE && group(it).is_none();
    if let Some(field) = fields.iter().find(is_lacking) {
        let known: Vec<_> = regex.capture_names().flatten().collect();
        return Err(field.not_among("the pattern has no group", &known));
    }
    let groups = fields.iter().map(group).collect();
    Ok(Box::new(Pattern { groups, found: regex.capture_locations(), regex }))
}

impl LineFormat for Pattern {
    fn read<'t>(
        &mut self,
        line: &'t str,
        fields: &[Field<'_>],
        values: &mut [Value<'t>],
    ) -> Result<bool, Error> {
        if self.regex.captures_read(&mut self.found, expression::subject(line)?).is_none() {
            let detail = format!("{} does not match the pattern", quote(line));
            return Err(Error::of_record(Reason::Malformed, detail));
        }
        for ((value, group), field) in values.iter_mut().zip(&self.groups).zip(fields) {
            *value = match *group {
                Some(group) => self.found.get(group).and_then(|(start, end)| line.get(start..end)),
                None => (field.name == LINE).then_some(line),
            }
            .into();
        }
        Ok(true)
    }

    fn fork(&self) -> Option<Box<dyn LineFormat>> {
        Some(Box::new(self.clone()))
    }

    fn names(&mut self, _: &str, visit: &mut dyn FnMut(&str)) {
        self.regex.capture_names().flatten().for_each(visit);
    }
}
