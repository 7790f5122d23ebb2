//! Turns records into entries, whatever their format.

use std::borrow::Cow;

use super::builder::BatchBuilder;
use super::plan::{CountPlan, DefaultFields, Part, Plan};
use super::sketch_batches::SketchBatches;
use super::weight::weight;
use crate::ingest::diagnostics::{Error, ErrorKind, Reason, diagnostic, quote};
use crate::ingest::options::{CountOptions, RecordOptions};
use crate::ingest::rules::{Test, Verdict};
use crate::ingest::values::{Field, Marks, Op, Value, signed_weight, time};
use crate::sketch::{ARRIVAL, MAX_ITEM_BYTES};

/// Makes entries from records, by a plan.
pub(crate) struct Mapper<'a> {
    pub(crate) fields: Vec<Field<'a>>,
    /// The indices of the fields that may come from the record around an unwrapped line.
    pub(crate) wrapper_fields: Vec<usize>,
    counts: Vec<Count<'a>>,
    /// Whether a JSON key that is not among the fields is an error.
    pub(crate) is_strict: bool,
    options: &'a RecordOptions,
    pub(crate) marks: Marks,
}

struct Count<'a> {
    plan: CountPlan<'a>,
    /// Each condition, after the index of its field.
    tests: Vec<(usize, Test<'a>)>,
}

impl<'a> Mapper<'a> {
    pub(crate) fn new(options: &'a RecordOptions, defaults: DefaultFields) -> Result<Self, Error> {
        let Plan { fields, wrapper_fields, counts } = Plan::new(options, defaults);
        let marks = options.marks();
        let with_tests = |plan: CountPlan<'a>| {
            let conditions = plan.conditions.iter().zip(&plan.options.conditions);
            let tests = conditions.map(|(&at, it)| Ok((at, it.test(marks, &options.time_style)?)));
            Ok(Count { tests: tests.collect::<Result<_, Error>>()?, plan })
        };
        let counts = counts.into_iter().map(with_tests).collect::<Result<_, Error>>()?;
        let is_strict =
            options.feed_counts.is_some() && !options.counts().any(CountOptions::names_fields);
        Ok(Self { fields, wrapper_fields, counts, is_strict, options, marks })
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
        self.note_fields(values, builder);
        if let Some(mut batches) = builder.by_sketch.take() {
            let pushed = self.push_to_sketches(values, &mut batches, builder);
            builder.by_sketch = Some(batches);
            return pushed;
        }
        let count = &self.counts[0];
        let mut add = || {
            if !self.passes(count, values, builder)? {
                builder.filter_out();
                return Ok(());
            }
            self.write_item(&count.plan, values, &mut builder.text)?;
            let (weight, time_ms) =
                self.weight_and_time(&count.plan, values, builder, &mut None)?;
            builder.end_entry(weight, time_ms)
        };
        match add() {
            Err(cause) if lacks_default_item(&count.plan, values) => builder.skip(cause),
            Err(cause) => return builder.reject(cause),
            Ok(()) => {}
        }
        Ok(())
    }

    #[inline]
    fn note_fields(&self, values: &[Value<'_>], builder: &mut BatchBuilder) {
        builder.doubts.records += 1;
        for (index, value) in values.iter().enumerate() {
            builder.doubts.seen_fields |= u64::from(!matches!(value, Value::Missing)) << index;
            if let Value::Guessed(text, guess) = *value {
                builder.note_guess(self.fields[index].name, text, guess);
            }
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
        for count in &self.counts {
            let mut add = || {
                if !self.passes(count, values, builder)? {
                    return Ok(());
                }
                let plan = &count.plan;
                batches.item.clear();
                self.write_item(plan, values, &mut batches.item)?;
                let (weight, time_ms) =
                    self.weight_and_time(plan, values, builder, &mut known_time)?;
                if builder.has_bad_bytes {
                    builder.check_text(&batches.item)?;
                }
                self.write_name(plan, values, &mut batches.name, builder, false)?;
                is_counted = true;
                batches.push(plan.index, weight, time_ms)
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

    /// Whether every condition holds. An unreadable value is noted only if no other condition
    /// would have left the record out anyway.
    #[inline]
    fn passes(
        &self,
        count: &Count<'_>,
        values: &[Value<'_>],
        builder: &mut BatchBuilder,
    ) -> Result<bool, Error> {
        let mut unreadable = None;
        for &(index, ref test) in &count.tests {
            let (field, value) = (self.fields[index].name, &values[index]);
            let holds = match test.apply(value, self.marks, &self.options.time_style) {
                Ok(Verdict::Holds(holds)) => holds,
                Ok(Verdict::Guessed(holds, guess)) => {
                    builder.note_guess(field, value.text().unwrap_or_default(), guess);
                    holds
                }
                Ok(Verdict::Unreadable(cause)) => {
                    unreadable.get_or_insert((field, cause));
                    true
                }
                Err(_) if unreadable.is_some() => break,
                Err(error) => return Err(error),
            };
            if !holds {
                return Ok(false);
            }
        }
        let Some((field, cause)) = unreadable else { return Ok(true) };
        let position = builder.next_position();
        builder.doubts.add(field, None, position, || cause);
        Ok(false)
    }

    #[inline]
    fn write_item(
        &self,
        count: &CountPlan<'_>,
        values: &[Value<'_>],
        text: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let start = text.len();
        for part in &count.item {
            let piece = self.text_of(part, values)?;
            let length = text.len() - start + piece.len();
            if length > MAX_ITEM_BYTES {
                return Err(Error::item_too_long(length));
            }
            text.extend_from_slice(piece.as_bytes());
        }
        Ok(())
    }

    fn write_name(
        &self,
        count: &CountPlan<'_>,
        values: &[Value<'_>],
        name: &mut String,
        builder: &BatchBuilder,
        escapes_first: bool,
    ) -> Result<(), Error> {
        let Some((template, parts)) = &count.sketch else { return Ok(()) };
        name.clear();
        for part in parts {
            let Part::Text(text) = part else {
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

    /// The signed weight and the time. `known_time` caches the last field that was parsed as a
    /// time, and its value.
    #[inline]
    fn weight_and_time(
        &self,
        count: &CountPlan<'_>,
        values: &[Value<'_>],
        builder: &mut BatchBuilder,
        known_time: &mut Option<(usize, i64)>,
    ) -> Result<(i64, i64), Error> {
        let filled = |index: Option<usize>| index.map_or(Ok(None), |index| values[index].filled());
        let time = filled(count.time)?;
        if let (None, Some(index)) = (time, count.time)
            && self.options.needs_time
            && count.options.time_field.is_some()
        {
            return Err(self.fields[index].missing());
        }
        let weight = weight(count, &self.fields, values, self.marks, builder)
            .map_err(|it| it.because(Reason::BadWeight))?;
        let op = filled(count.op)?.map(|word| parse_op(word, count.options)).transpose()?;
        let weight = signed_weight(weight, op, self.options.direction)?;
        let time_ms = match (time.zip(count.time), *known_time) {
            (None, _) => ARRIVAL,
            (Some((_, index)), Some((known, time_ms))) if index == known => time_ms,
            (Some((text, index)), _) => {
                let parsed = time::parse_field(text, &self.options.time_style)?;
                let time_ms = builder.note_time(self.fields[index].name, text, parsed);
                known_time.insert((index, time_ms)).1
            }
        };
        Ok((weight, time_ms))
    }

    #[inline]
    fn text_of<'v>(&self, part: &Part<'v>, values: &'v [Value<'_>]) -> Result<Cow<'v, str>, Error> {
        match *part {
            Part::Text(text) => Ok(text.into()),
            Part::Field(index, filters) => {
                let value = values[index].checked()?.text();
                let filtered =
                    filters.iter().fold(value.map(Cow::from), |it, filter| filter.apply(it));
                filtered.ok_or_else(|| match value {
                    Some(value) => Error::of_record(
                        Reason::Malformed,
                        format!("{} is not an address", quote(value)),
                    ),
                    None => self.fields[index].missing(),
                })
            }
        }
    }
}

fn lacks_default_item(count: &CountPlan<'_>, values: &[Value<'_>]) -> bool {
    count.has_default_item
        && matches!(count.item[..], [Part::Field(index, _)] if values[index].text().is_none())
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
