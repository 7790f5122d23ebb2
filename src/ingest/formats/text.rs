//! A log in no known format. Its only field is the whole line.

use super::line_records::LineFormat;
use crate::ingest::diagnostics::{Error, diagnostic, quote};
use crate::ingest::options::RecordOptions;
use crate::ingest::values::{Field, LINE, Value};

#[derive(Clone)]
struct Text;

pub(crate) fn open(
    fields: &[Field<'_>],
    options: &RecordOptions,
) -> Result<Box<dyn LineFormat>, Error> {
    match fields.iter().find(|field| field.is_named && field.name != LINE) {
        Some(field) if !options.is_lenient() => Err(Error::invalid(diagnostic!(
            "plain lines have no field {}, only \"line\"; set `format` to a format of records, \
             or describe the lines with `pattern`",
            quote(field.name)
        ))),
        _ => Ok(Box::new(Text)),
    }
}

impl LineFormat for Text {
    fn read<'t>(
        &mut self,
        line: &'t str,
        fields: &[Field<'_>],
        values: &mut [Value<'t>],
    ) -> Result<bool, Error> {
        for (value, field) in values.iter_mut().zip(fields) {
            *value = (field.name == LINE).then_some(line).into();
        }
        Ok(true)
    }

    fn fork(&self) -> Option<Box<dyn LineFormat>> {
        Some(Box::new(self.clone()))
    }

    fn names(&mut self, _: &str, visit: &mut dyn FnMut(&str)) {
        visit(LINE);
    }
}
