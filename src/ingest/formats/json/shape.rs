//! One JSON value as an entry, a record, or the wrapping of a record.

use super::cursor::Cursor;
use super::layout::Layout;
use super::paths::Paths;
use super::{entry, fast};
use crate::ingest::columns::Columns;
use crate::ingest::error::{Error, quote};
use crate::ingest::formats::line_records::{LineFormat, read_line};
use crate::ingest::recipe::Recipe;
use crate::ingest::record::{Field, Value};
use crate::ingest::record_options::RecordOptions;
use crate::ingest::scan;
use crate::ingest::skips::Reason;
use crate::sketch::ARRIVAL;

/// What the values of a text `'t` are.
pub(crate) struct Shape<'a, 't> {
    pub(super) options: &'a RecordOptions,
    /// Absent for our own entries.
    pub(super) recipe: Option<&'a Recipe<'a>>,
    /// The format of the line in the field that `unwrap` names.
    inner: Option<&'a mut dyn LineFormat>,
    values: Vec<Value<'t>>,
    layout: Layout<'t>,
}

pub(super) fn wrapping_field(name: &str) -> [Field<'_>; 1] {
    [Field { name, option: "unwrap", is_required: true }]
}

impl<'a, 't> Shape<'a, 't> {
    pub(crate) fn new(
        options: &'a RecordOptions,
        recipe: Option<&'a Recipe<'a>>,
        inner: Option<&'a mut dyn LineFormat>,
    ) -> Self {
        Self {
            options,
            recipe,
            inner,
            values: recipe.map(Recipe::blank_values).unwrap_or_default(),
            layout: Layout::default(),
        }
    }

    /// Reads the array elements at the cursor that a fast path takes.
    pub(super) fn read_usual(&self, cursor: &mut Cursor<'_>, columns: &mut Columns) {
        let (bytes, options) = (cursor.text.as_bytes(), self.options);
        let (first, at) = (cursor.peek(), cursor.at);
        cursor.at = match first {
            _ if self.recipe.is_some() || columns.has_bad_bytes => at,
            Some(b'"') => scan::accelerated(
                #[inline(always)]
                move || fast::strings(bytes, at, columns),
            ),
            Some(b'{') if !options.bare_items_only => scan::accelerated(
                #[inline(always)]
                move || fast::objects(bytes, at, options.direction, columns),
            ),
            _ => at,
        };
    }

    /// Reads one value. It is added only once `then` accepts what follows it.
    #[inline(always)]
    pub(super) fn read<T>(
        &mut self,
        cursor: &mut Cursor<'t>,
        columns: &mut Columns,
        then: impl FnOnce(&mut Cursor<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Some(recipe) = self.recipe else { return self.read_entry(cursor, columns, then) };
        let Some((name, inner)) = self.options.unwrap.as_ref().zip(self.inner.as_deref_mut())
        else {
            let mut paths = Paths::new(&recipe.fields);
            paths.is_strict = recipe.is_strict;
            self.layout.read(&paths, cursor, &mut self.values)?;
            let next = then(cursor)?;
            return recipe.push(&self.values, columns).map(|()| next);
        };
        let mut wrapped = [Value::Missing];
        Paths::new(&wrapping_field(name)).read(cursor, &mut wrapped)?;
        let next = then(cursor)?;
        match wrapped[0].checked()?.text() {
            Some(line) => read_line(
                inner,
                line.trim_end_matches(['\n', '\r']),
                recipe,
                &mut recipe.blank_values(),
                columns,
            )?,
            None => columns.reject(Error::of_record(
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
        columns: &mut Columns,
        then: impl FnOnce(&mut Cursor<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let entry = if cursor.peek() == Some(b'{') && !self.options.bare_items_only {
            entry::read_object(cursor, self.options, columns)?
        } else {
            entry::read_item(cursor, columns)?;
            Some((columns.unit_weight, ARRIVAL))
        };
        let next = then(cursor)?;
        let added = match entry {
            Some((weight, time_ms)) => columns.end_entry(weight, time_ms),
            None => Err(Error::of_record(Reason::Missing, "the entry has no \"item\"")),
        };
        added.or_else(|cause| columns.reject(cause)).map(|()| next)
    }
}
