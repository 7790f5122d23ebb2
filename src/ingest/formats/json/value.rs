//! Reads one JSON value as an entry, a record, or a wrapper around a line.

use super::cursor::Cursor;
use super::paths::Paths;
use super::record::RecordReader;
use super::{entry, fast};
use crate::ingest::diagnostics::{Error, Reason, quote};
use crate::ingest::formats::line_records::{LineFormat, read_line};
use crate::ingest::mapping::{BatchBuilder, Mapper};
use crate::ingest::options::RecordOptions;
use crate::ingest::scan;
use crate::ingest::values::{Field, Value};
use crate::sketch::ARRIVAL;

/// Reads the values of a text that lives for `'t`.
pub(crate) struct ValueReader<'a, 't> {
    pub(super) options: &'a RecordOptions,
    /// Absent if the values are entries in our own shape.
    pub(super) mapper: Option<&'a Mapper<'a>>,
    takes_named_entries: bool,
    /// The format of the line in the field that `unwrap` names.
    inner: Option<&'a mut dyn LineFormat>,
    /// With `unwrap`: the field that holds the line, and then the mapper's `wrapper_fields`.
    wrapper_fields: Vec<Field<'a>>,
    wrapper_values: Vec<Value<'t>>,
    values: Vec<Value<'t>>,
    records: RecordReader<'t>,
}

pub(super) fn wrapping_field(name: &str) -> [Field<'_>; 1] {
    [Field::required(name, "unwrap")]
}

impl<'a, 't> ValueReader<'a, 't> {
    pub(crate) fn new(
        options: &'a RecordOptions,
        mapper: Option<&'a Mapper<'a>>,
        inner: Option<&'a mut dyn LineFormat>,
    ) -> Self {
        let mut wrapper_fields = Vec::new();
        if let Some((name, mapper)) = options.unwrap.as_ref().zip(mapper) {
            wrapper_fields.extend(wrapping_field(name));
            wrapper_fields.extend(mapper.wrapper_fields.iter().map(|&index| mapper.fields[index]));
        }
        Self {
            options,
            mapper,
            takes_named_entries: mapper.is_some_and(Mapper::takes_named_entries),
            inner,
            wrapper_values: vec![Value::Missing; wrapper_fields.len()],
            wrapper_fields,
            values: mapper.map(Mapper::blank_values).unwrap_or_default(),
            records: RecordReader::default(),
        }
    }

    /// Reads as many array elements at the cursor as a fast path can take.
    pub(super) fn read_fast(&self, cursor: &mut Cursor<'_>, builder: &mut BatchBuilder) {
        let (text, options) = (cursor.text, self.options);
        let (first, at) = (cursor.peek(), cursor.at);
        cursor.at = match first {
            _ if builder.has_bad_bytes => at,
            Some(b'{') if self.takes_named_entries => scan::accelerated(
                #[inline(always)]
                move || fast::named_objects(text, at, options, builder),
            ),
            _ if self.mapper.is_some() => at,
            Some(b'"') => scan::accelerated(
                #[inline(always)]
                move || fast::strings(text.as_bytes(), at, builder),
            ),
            Some(b'{') if !options.bare_items_only => scan::accelerated(
                #[inline(always)]
                move || fast::objects(text, at, options, builder),
            ),
            _ => at,
        };
    }

    /// Reads one value. It is added only once `then` accepts what follows it.
    #[inline(always)]
    pub(super) fn read<T>(
        &mut self,
        cursor: &mut Cursor<'t>,
        builder: &mut BatchBuilder,
        then: impl FnOnce(&mut Cursor<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Some(mapper) = self.mapper else { return self.read_entry(cursor, builder, then) };
        let Some((name, inner)) = self.options.unwrap.as_ref().zip(self.inner.as_deref_mut())
        else {
            let mut paths = Paths::new(&mapper.fields);
            paths.is_strict = mapper.is_strict;
            self.records.read(&paths, cursor, &mut self.values)?;
            let next = then(cursor)?;
            return mapper.push(&self.values, builder).map(|()| next);
        };
        let wrapped = &mut self.wrapper_values;
        wrapped.fill(Value::Missing);
        Paths::new(&self.wrapper_fields).read(cursor, wrapped)?;
        let next = then(cursor)?;
        match wrapped[0].checked()?.text() {
            Some(line) => read_line(
                inner,
                line.trim_end_matches(['\n', '\r']),
                mapper,
                &mut mapper.blank_values(),
                &wrapped[1..],
                builder,
            )?,
            None => builder.reject(Error::of_record(
                Reason::Missing,
                format!("the record has no {} to unwrap", quote(name)),
            ))?,
        }
        Ok(next)
    }

    #[inline(always)]
    fn read_entry<T>(
        &self,
        cursor: &mut Cursor<'_>,
        builder: &mut BatchBuilder,
        then: impl FnOnce(&mut Cursor<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let entry = if cursor.peek() == Some(b'{') && !self.options.bare_items_only {
            entry::read_object(cursor, self.options, builder)?
        } else {
            entry::read_item(cursor, builder)?;
            Some((builder.unit_weight, ARRIVAL))
        };
        let next = then(cursor)?;
        let added = match entry {
            Some((weight, time_ms)) => builder.end_entry(weight, time_ms),
            None => Err(Error::of_record(Reason::Missing, "the entry has no \"item\"")),
        };
        added.or_else(|cause| builder.reject(cause)).map(|()| next)
    }
}
