//! What the formats with a record on each line share.

use super::lines::for_each_line;
use crate::ingest::diagnostics::{Error, Reason, diagnostic, quote};
use crate::ingest::mapping::{BatchBuilder, Mapper};
use crate::ingest::options::RecordOptions;
use crate::ingest::scan;
use crate::ingest::values::{Field, Value};

pub(crate) type OpenLines = fn(&[Field<'_>], &RecordOptions) -> Result<Box<dyn LineFormat>, Error>;

pub(crate) trait LineFormat: Send {
    /// Fills in the values that the line has. Returns false for a comment or a header. An error
    /// without a `reason` concerns the whole input, and cannot be skipped.
    fn read<'t>(
        &mut self,
        line: &'t str,
        fields: &[Field<'_>],
        values: &mut [Value<'t>],
    ) -> Result<bool, Error>;

    /// Sees each chunk before its lines are read, to learn what one line cannot tell.
    fn preview(&mut self, _text: &str) {}

    /// A copy that reads some lines on another thread. There is none if a line may change how the
    /// later ones are read.
    fn fork(&self) -> Option<Box<dyn LineFormat>> {
        None
    }

    /// Visits the name of each field that the line has or declares.
    fn names(&mut self, line: &str, visit: &mut dyn FnMut(&str));
}

/// A field of a format that always has the same fields, and what finds it in a line.
pub(super) type FixedField<G> = (&'static str, G);

/// What finds each wanted field. `what` is like "a web log".
pub(super) fn fixed_getters<G: Copy>(
    what: &str,
    known: &[FixedField<G>],
    wanted: &[Field<'_>],
    options: &RecordOptions,
) -> Result<Vec<Option<G>>, Error> {
    let getter = |field: &Field<'_>| match known.iter().find(|(name, _)| *name == field.name) {
        None if field.is_required && !options.is_lenient() => Err(Error::invalid(diagnostic!(
            "{} has no field {}; use {}, or describe the lines with `pattern`",
            what,
            quote(field.name),
            known.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
        ))),
        found => Ok(found.map(|(_, getter)| *getter)),
    };
    wanted.iter().map(getter).collect()
}

pub(crate) fn read(
    format: &mut dyn LineFormat,
    text: &str,
    mapper: &Mapper<'_>,
    builder: &mut BatchBuilder,
) -> Result<(), Error> {
    let mut values = mapper.blank_values();
    format.preview(text);
    scan::accelerated(
        #[inline(always)]
        || {
            for_each_line(
                text,
                #[inline(always)]
                |start, end| {
                    read_line(format, &text[start..end], mapper, &mut values, &[], builder)
                },
            )
        },
    )
}

/// `of_wrapper` has a value for each of the mapper's `wrapper_fields`, for a line that lacks it.
#[inline(always)]
pub(crate) fn read_line<'t>(
    format: &mut dyn LineFormat,
    line: &'t str,
    mapper: &Mapper<'_>,
    values: &mut [Value<'t>],
    of_wrapper: &[Value<'t>],
    builder: &mut BatchBuilder,
) -> Result<(), Error> {
    builder.check_time(|| line.len())?;
    // A crash, or a rotation by truncation, leaves a run of zeros before a line.
    let line = if line.starts_with('\0') { line.trim_start_matches('\0') } else { line };
    values.fill_with(Value::default);
    let is_record = if line.trim_ascii().is_empty() {
        Ok(false)
    } else {
        format.read(line, &mapper.fields, values).map_err(|error| explain_indent(line, error))
    };
    for (&index, value) in mapper.wrapper_fields.iter().zip(of_wrapper) {
        if matches!(values[index], Value::Missing) {
            values[index] = value.clone();
        }
    }
    match is_record {
        Ok(true) => return mapper.push(values, builder),
        Ok(false) => builder.ignore(1),
        // A malformed line lacks every field, so `on_missing` applies to it.
        Err(error) if error.reason == Some(Reason::Malformed) && builder.skips_missing => {
            builder.skip(error)
        }
        Err(error) if error.reason.is_some() => return builder.reject(error),
        Err(error) => return Err(error),
    }
    Ok(())
}

#[cold]
fn explain_indent(line: &str, mut error: Error) -> Error {
    if line.starts_with([' ', '\t']) && error.reason == Some(Reason::Malformed) {
        error.detail = diagnostic!(
            "{}; it is indented, so it may continue the line before, \
             and a record of several lines cannot be read",
            error.detail
        );
    }
    error
}
