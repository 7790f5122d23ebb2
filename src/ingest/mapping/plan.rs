//! Turns records into entries, whatever their format.

use std::borrow::Cow;

use super::builder::BatchBuilder;
use super::sketch_batches::SketchBatches;
use crate::ingest::diagnostics::{Error, ErrorKind, Reason, diagnostic, quote};
use crate::ingest::options::{CountOptions, RecordOptions};
use crate::ingest::rules::{Condition, Filter, NameTemplate, Template, TemplatePiece};
use crate::ingest::values::{
    DecimalMark, ExactDecimal, Field, Op, Value, number, signed_weight, time,
};
use crate::sketch::{ARRIVAL, MAX_ITEM_BYTES};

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

/// Makes entries from records. It holds the options, with each field's name resolved to an index.
pub(crate) struct Mapper<'a> {
    pub(crate) fields: Vec<Field<'a>>,
    /// The indices of the fields that may come from the record around an unwrapped line.
    pub(crate) wrapper_fields: Vec<usize>,
    counts: Vec<ResolvedCount<'a>>,
    /// Whether a JSON key that is not among the fields is an error.
    pub(crate) is_strict: bool,
    options: &'a RecordOptions,
    pub(crate) decimal: Option<DecimalMark>,
}

enum MappedPiece<'a> {
    Text(&'a str),
    Field(usize, &'a [Filter]),
}

struct ResolvedCount<'a> {
    sketch: Option<(&'a NameTemplate, Vec<MappedPiece<'a>>)>,
    item: Vec<MappedPiece<'a>>,
    has_default_item: bool,
    weights: Vec<usize>,
    time: Option<usize>,
    op: Option<usize>,
    conditions: Vec<(usize, &'a Condition)>,
    options: &'a CountOptions,
}

#[derive(Default)]
struct FieldList<'a>(Vec<Field<'a>>);

impl<'a> FieldList<'a> {
    fn index(&mut self, name: &'a str, option: &'static str, is_required: bool) -> usize {
        let index = self.0.iter().position(|field| field.name == name).unwrap_or_else(|| {
            self.0.push(Field { name, option, is_required });
            self.0.len() - 1
        });
        self.0[index].is_required |= is_required;
        index
    }

    fn parts(&mut self, template: &'a Template, option: &'static str) -> Vec<MappedPiece<'a>> {
        let part = |piece: &'a TemplatePiece| match piece {
            TemplatePiece::Text(text) => MappedPiece::Text(text),
            TemplatePiece::Field(name, filters) => {
                MappedPiece::Field(self.index(name, option, true), filters)
            }
        };
        template.pieces.iter().map(part).collect()
    }

    fn count(&mut self, options: &'a CountOptions, defaults: DefaultFields) -> ResolvedCount<'a> {
        let mut item = options.item.as_ref().map(|it| self.parts(it, "item")).unwrap_or_default();
        for name in &options.item_fields {
            item.extend((!item.is_empty()).then_some(MappedPiece::Text(" ")));
            item.push(MappedPiece::Field(self.index(name, "item_field", true), &[]));
        }
        if item.is_empty() {
            item.push(MappedPiece::Field(
                self.index(defaults.item.unwrap_or("item"), "item_field", true),
                &[],
            ));
        }
        let entry_key = |key| (!options.names_item() && defaults.item.is_none()).then_some(key);
        let mut role = |named: Option<&'a String>, default: Option<&'a str>, option| {
            Some(self.index(named.map(String::as_str).or(default)?, option, named.is_some()))
        };
        let mut weights = options.weight_fields.iter();
        let first = role(weights.next(), entry_key("weight"), "weight_field");
        ResolvedCount {
            sketch: None,
            item,
            has_default_item: !options.names_item() && defaults.item.is_some(),
            weights: first
                .into_iter()
                .chain(weights.filter_map(|it| role(Some(it), None, "weight_field")))
                .collect(),
            time: role(
                options.time_field.as_ref(),
                defaults.time.or(entry_key("time")),
                "time_field",
            ),
            op: role(options.op_field.as_ref(), entry_key("op"), "op_field"),
            conditions: options
                .conditions
                .iter()
                .map(|it| (self.index(&it.field, "where", true), it))
                .collect(),
            options,
        }
    }
}

impl<'a> Mapper<'a> {
    pub(crate) fn new(options: &'a RecordOptions, defaults: DefaultFields) -> Self {
        let mut fields = FieldList::default();
        let mut counts: Vec<_> =
            options.counts().map(|count| fields.count(count, defaults)).collect();
        for (count, feed_count) in
            counts.iter_mut().zip(options.feed_counts.iter().flat_map(|it| it.iter()))
        {
            count.sketch =
                Some((&feed_count.sketch, fields.parts(&feed_count.sketch.template, "sketch")));
        }
        if options.is_lenient() {
            // One required column is enough to recognise the header.
            fields.0.iter_mut().skip(1).for_each(|field| field.is_required = false);
        }
        let may_be_in_wrapper = |&index: &usize| {
            let name = fields.0[index].name;
            options.unwrap.as_ref().is_some_and(|wrapping| wrapping != name)
                && options.counts().any(|count| count.time_field.as_deref() == Some(name))
        };
        let wrapper_fields: Vec<_> = (0..fields.0.len()).filter(may_be_in_wrapper).collect();
        for &index in &wrapper_fields {
            fields.0[index].is_required = false;
        }
        let is_strict =
            options.feed_counts.is_some() && !options.counts().any(CountOptions::names_fields);
        Self {
            fields: fields.0,
            wrapper_fields,
            counts,
            is_strict,
            options,
            decimal: options.decimal,
        }
    }

    /// A record in which every field is missing.
    pub(crate) fn blank_values<'t>(&self) -> Vec<Value<'t>> {
        vec![Value::Missing; self.fields.len()]
    }

    /// Adds a record's entry, filters the record out, or rejects it.
    #[inline]
    pub(crate) fn push(
        &self,
        values: &[Value<'_>],
        builder: &mut BatchBuilder,
    ) -> Result<(), Error> {
        builder.check_time()?;
        if let Some(mut batches) = builder.by_sketch.take() {
            let pushed = self.push_to_sketches(values, &mut batches, builder);
            builder.by_sketch = Some(batches);
            return pushed;
        }
        match self.entry(&self.counts[0], values, &mut builder.text, &mut None) {
            Ok(Some((weight, time_ms))) => {
                builder.end_entry(weight, time_ms).or_else(|it| builder.reject(it))
            }
            Ok(None) => {
                builder.filter_out();
                Ok(())
            }
            Err(cause) if self.counts[0].has_default_item && self.lacks_item(values) => {
                builder.skip(cause);
                Ok(())
            }
            Err(cause) => builder.reject(cause),
        }
    }

    /// Adds an event for each count of a feed. A record that is bad for one count still counts for
    /// the others.
    fn push_to_sketches(
        &self,
        values: &[Value<'_>],
        batches: &mut SketchBatches,
        builder: &mut BatchBuilder,
    ) -> Result<(), Error> {
        let mut first_error = None;
        let mut is_counted = false;
        let mut known_time = None;
        for (count_index, count) in self.counts.iter().enumerate() {
            batches.item.clear();
            let mut add = || {
                let Some((weight, time_ms)) =
                    self.entry(count, values, &mut batches.item, &mut known_time)?
                else {
                    return Ok(());
                };
                if builder.has_bad_bytes {
                    builder.check_text(&batches.item)?;
                }
                self.write_name(count, values, &mut batches.name, builder, false)?;
                is_counted = true;
                batches.push(count_index, weight, time_ms)
            };
            match add() {
                Err(cause) if cause.kind == ErrorKind::OverBudget => return builder.reject(cause),
                Err(cause) => drop(first_error.get_or_insert(cause)),
                Ok(()) => {}
            }
        }
        match first_error {
            Some(cause) => return builder.reject(cause),
            None if is_counted => {
                batches.valid_records += 1;
                builder.ignore(1);
            }
            None => builder.filter_out(),
        }
        Ok(())
    }

    fn write_name(
        &self,
        count: &ResolvedCount<'_>,
        values: &[Value<'_>],
        name: &mut String,
        builder: &BatchBuilder,
        escapes_first: bool,
    ) -> Result<(), Error> {
        let Some((template, parts)) = &count.sketch else { return Ok(()) };
        name.clear();
        for part in parts {
            let MappedPiece::Text(text) = part else {
                let value = self.text_of(part, values)?;
                if builder.has_bad_bytes {
                    builder.check_text(value.as_bytes())?;
                }
                template.push_value(name, &value, escapes_first);
                continue;
            };
            name.push_str(text);
        }
        template.fix_start(name);
        if !escapes_first && template.reserved.contains(name) {
            return self.write_name(count, values, name, builder, true);
        }
        Ok(())
    }

    fn lacks_item(&self, values: &[Value<'_>]) -> bool {
        matches!(self.counts[0].item[..], [MappedPiece::Field(index, _)] if values[index].text().is_none())
    }

    /// Appends the item to `text`, and returns the signed weight and the time, or `None` if a
    /// condition fails. `known_time` caches the last field that was parsed as a time, and its
    /// value.
    #[inline]
    fn entry(
        &self,
        count: &ResolvedCount<'_>,
        values: &[Value<'_>],
        text: &mut Vec<u8>,
        known_time: &mut Option<(usize, i64)>,
    ) -> Result<Option<(i64, i64)>, Error> {
        let style = &self.options.time_style;
        for &(index, condition) in &count.conditions {
            if !condition.holds(values[index].checked()?, self.decimal, style)? {
                return Ok(None);
            }
        }
        let start = text.len();
        for part in &count.item {
            let piece = self.text_of(part, values)?;
            let length = text.len() - start + piece.len();
            if length > MAX_ITEM_BYTES {
                return Err(Error::item_too_long(length));
            }
            text.extend_from_slice(piece.as_bytes());
        }
        let filled = |index: Option<usize>| index.map_or(Ok(None), |index| values[index].filled());
        let time = filled(count.time)?;
        if let (None, Some(index)) = (time, count.time)
            && self.options.needs_time
            && count.options.time_field.is_some()
        {
            return Err(self.missing(index));
        }
        let weight = self.weight(count, values).map_err(|it| it.because(Reason::BadWeight))?;
        let op = filled(count.op)?.map(|word| parse_op(word, count.options)).transpose()?;
        let weight = signed_weight(weight, op, self.options.direction)?;
        let time_ms = match (time.zip(count.time), *known_time) {
            (None, _) => ARRIVAL,
            (Some((_, index)), Some((known, time_ms))) if index == known => time_ms,
            (Some((time, index)), _) => {
                let time_ms =
                    time::parse_field(time, style).map_err(|it| it.because(Reason::BadTime))?;
                known_time.insert((index, time_ms)).1
            }
        };
        Ok(Some((weight, time_ms)))
    }

    #[inline]
    fn text_of<'v>(
        &self,
        part: &MappedPiece<'v>,
        values: &'v [Value<'_>],
    ) -> Result<Cow<'v, str>, Error> {
        match *part {
            MappedPiece::Text(text) => Ok(text.into()),
            MappedPiece::Field(index, filters) => {
                let value = values[index].checked()?.text();
                let filtered =
                    filters.iter().fold(value.map(Cow::from), |it, filter| filter.apply(it));
                filtered.ok_or_else(|| match value {
                    Some(value) => Error::of_record(
                        Reason::Malformed,
                        format!("{} is not an address", quote(value)),
                    ),
                    None => self.missing(index),
                })
            }
        }
    }

    #[inline]
    fn weight(&self, count: &ResolvedCount<'_>, values: &[Value<'_>]) -> Result<i64, Error> {
        let scale = count.options.weight_scale;
        let mut product = scale.unwrap_or(ExactDecimal::ONE);
        for &index in &count.weights {
            // Logs write a dash for no value.
            let text = match values[index].filled()?.filter(|&text| text != "-") {
                Some(text) => text,
                None if count.options.weight_fields.is_empty() => "1",
                None => return Err(self.missing(index)),
            };
            let is_number = matches!(values[index], Value::Number(_));
            if count.weights.len() == 1 && scale.is_none() {
                return if is_number {
                    number::parse_weight(text)
                } else {
                    number::parse_written(text, self.decimal)
                };
            }
            let factor = match is_number || number::parse_short(text).is_some() {
                true => ExactDecimal::parse(text),
                false => ExactDecimal::parse(&number::without_marks(text, self.decimal)?),
            };
            let no_number = || Error::invalid(format!("weight {} is not a number", quote(text)));
            product = product.times(factor.ok_or_else(no_number)?);
        }
        if count.weights.is_empty() && scale.is_none() {
            return Ok(1);
        }
        match product.round() {
            Some((_, true)) if scale.is_none() => Err(Error::invalid(diagnostic!(
                "the product of the weights is not a whole number; \
                 set `weight_scale` to 1 to round it, or to 100 for cents"
            ))),
            Some((weight, _)) => Ok(weight),
            None => Err(Error::invalid(diagnostic!(
                "the weight is past the limit of 2^63 - 1; lower `weight_scale`"
            ))),
        }
    }

    #[cold]
    fn missing(&self, index: usize) -> Error {
        let detail = format!("the record has no value for {}", quote(self.fields[index].name));
        Error::of_record(Reason::Missing, detail)
    }
}

fn parse_op(word: &str, options: &CountOptions) -> Result<Op, Error> {
    let (inserts, deletes) = (&options.insert_ops, &options.delete_ops);
    let is_given = |words: &[String]| words.iter().any(|it| it.eq_ignore_ascii_case(word));
    let is_usual = |words: [&str; 3]| words.iter().any(|it| it.eq_ignore_ascii_case(word));
    if is_given(deletes) {
        Ok(Op::Delete)
    } else if is_given(inserts) || (inserts.is_empty() && is_usual(["insert", "add", "+"])) {
        Ok(Op::Insert)
    } else if deletes.is_empty() && is_usual(["delete", "remove", "-"]) {
        Ok(Op::Delete)
    } else {
        let detail = diagnostic!(
            "op {} is not known; use \"insert\" or \"delete\", \
             set `insert_op` or set `delete_op` to it, or set `where` to pass over it",
            quote(word)
        );
        Err(Error::of_record(Reason::BadOp, detail))
    }
}
