//! Turns records into entries, whatever their format.

use std::borrow::Cow;
use std::cell::RefCell;

use super::builder::BatchBuilder;
use super::plan::{CountPlan, DefaultFields, Part, Plan};
use super::sketch_batches::SketchBatches;
use super::weight::weight;
use crate::ingest::diagnostics::{Error, ErrorKind, Reason, diagnostic, quote};
use crate::ingest::options::{CountOptions, RecordOptions};
use crate::ingest::rules::{Test, Verdict};
use crate::ingest::values::{Field, Latest, Marks, Op, TimeReader, Value, signed_weight};
use crate::sketch::{ARRIVAL, MAX_ITEM_BYTES};

/// Makes entries from records, by a plan. It serves one [`BatchBuilder`].
pub(crate) struct Mapper<'a> {
    pub(crate) fields: Vec<Field<'a>>,
    /// The indices of the fields that may come from the record around an unwrapped line.
    pub(crate) wrapper_fields: Vec<usize>,
    counts: Vec<Count<'a>>,
    /// Whether a JSON key that is not among the fields is an error.
    pub(crate) is_strict: bool,
    options: &'a RecordOptions,
    pub(crate) marks: Marks,
    times: TimeReader<'a>,
    /// Buffers for a sketch's name, and for an item of several parts.
    name: RefCell<String>,
    item: RefCell<Vec<u8>>,
}

struct Count<'a> {
    plan: CountPlan<'a>,
    /// Each condition, after the index of its field.
    tests: Vec<(usize, Test<'a>)>,
    /// The fields in the sketch's name.
    name_fields: Vec<usize>,
    /// The batch for the latest value of those fields, if there is at most one.
    latest_batch: Latest<usize>,
}

impl<'a> Mapper<'a> {
    pub(crate) fn new(options: &'a RecordOptions, defaults: DefaultFields) -> Result<Self, Error> {
        let Plan { fields, wrapper_fields, counts } = Plan::new(options, defaults);
        let marks = options.marks();
        let with_tests = |plan: CountPlan<'a>| {
            let conditions = plan.conditions.iter().zip(&plan.options.conditions);
            let tests = conditions.map(|(&at, it)| Ok((at, it.test(marks, &options.time_style)?)));
            let tests = tests.collect::<Result<_, Error>>()?;
            let name_parts = plan.sketch.iter().flat_map(|(_, parts)| parts);
            let name_fields = name_parts.filter_map(Part::field).collect();
            Ok(Count { tests, name_fields, latest_batch: Latest::new(), plan })
        };
        let counts = counts.into_iter().map(with_tests).collect::<Result<_, Error>>()?;
        let is_strict =
            options.feed_counts.is_some() && !options.counts().any(CountOptions::names_fields);
        let times = TimeReader::new(&options.time_style);
        let (name, item) = Default::default();
        Ok(Self { fields, wrapper_fields, counts, is_strict, options, marks, times, name, item })
    }

    /// Whether the records are entries in our own shape, whose key `sketch` is the sketch's name.
    pub(crate) fn takes_named_entries(&self) -> bool {
        let is_named =
            |it: &Count<'_>| it.plan.sketch.as_ref().is_some_and(|(name, _)| name.is_bare_field());
        self.is_strict && self.options.unwrap.is_none() && self.counts.iter().all(is_named)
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
        builder.check_time(|| values.iter().filter_map(Value::text).map(str::len).sum())?;
        self.note_fields(values, builder);
        if let Some(mut batches) = builder.by_sketch.take() {
            let pushed = self.push_to_sketches(values, &mut batches, builder);
            builder.by_sketch = Some(batches);
            // Returning `pushed` itself would copy an error's worth of bytes for every record.
            pushed?;
            return Ok(());
        }
        let count = &self.counts[0];
        let mut add = || {
            if !self.passes(count, values, builder)? {
                builder.filter_out();
                return Ok(());
            }
            self.write_item(&count.plan, values, &mut builder.text)?;
            let (weight, time_ms) = self.weight_and_time(&count.plan, values, builder)?;
            builder.end_entry(weight, time_ms)
        };
        match add() {
            Err(cause) if lacks_default_item(&count.plan, values) => builder.skip(cause),
            Err(cause) => return builder.reject(cause),
            Ok(()) => {}
        }
        Ok(())
    }

    #[inline(always)]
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
        for count in &self.counts {
            match self.push_to_sketch(count, values, batches, builder) {
                Ok(is_pushed) => is_counted |= is_pushed,
                Err(cause) if cause.kind == ErrorKind::OverBudget => return builder.reject(cause),
                Err(cause) => drop(first_error.get_or_insert(cause)),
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

    /// Returns false if a condition leaves the record out.
    #[inline(always)]
    fn push_to_sketch(
        &self,
        count: &Count<'_>,
        values: &[Value<'_>],
        batches: &mut SketchBatches,
        builder: &mut BatchBuilder,
    ) -> Result<bool, Error> {
        if !self.passes(count, values, builder)? {
            return Ok(false);
        }
        let (plan, joined) = (&count.plan, &mut *self.item.borrow_mut());
        let lone;
        let item = match &plan.item[..] {
            [part] => {
                lone = self.text_of(part, values)?;
                if lone.len() > MAX_ITEM_BYTES {
                    return Err(Error::item_too_long(lone.len()));
                }
                lone.as_bytes()
            }
            _ => {
                joined.clear();
                self.write_item(plan, values, joined)?;
                joined
            }
        };
        let (weight, time_ms) = self.weight_and_time(plan, values, builder)?;
        if builder.has_bad_bytes {
            builder.check_text(item)?;
        }
        let mut find_batch = || {
            let name = &mut *self.name.borrow_mut();
            self.write_name(plan, values, name, builder, false)?;
            batches.batch_of(name, plan.index)
        };
        let batch = match count.name_fields[..] {
            [] => count.latest_batch.get_or("", find_batch),
            [index] if let Value::Text(text) = &values[index] => {
                count.latest_batch.get_or(text, find_batch)
            }
            _ => find_batch(),
        };
        batches.push(batch?, item, weight, time_ms).map(|()| true)
    }

    /// Whether every condition holds. An unreadable value is noted only if no other condition
    /// would have left the record out anyway.
    #[inline(always)]
    fn passes(
        &self,
        count: &Count<'_>,
        values: &[Value<'_>],
        builder: &mut BatchBuilder,
    ) -> Result<bool, Error> {
        let mut unreadable = None;
        for &(index, ref test) in &count.tests {
            let (field, value) = (self.fields[index].name, &values[index]);
            let holds = match test.apply(value, self.marks, &self.times) {
                Ok(Verdict::Holds(holds)) => holds,
                Ok(Verdict::Guessed(holds, guess)) => {
                    builder.note_guess(field, value.text().unwrap_or_default(), guess);
                    holds
                }
                Ok(Verdict::Unreadable) => {
                    unreadable.get_or_insert((field, value, test));
                    true
                }
                Err(_) if unreadable.is_some() => break,
                Err(error) => return Err(error),
            };
            if !holds {
                return Ok(false);
            }
        }
        let Some((field, value, test)) = unreadable else { return Ok(true) };
        let position = builder.next_position();
        builder.doubts.add(field, None, position, || test.explain(value, self.marks, &self.times));
        Ok(false)
    }

    #[inline(always)]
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

    /// The signed weight and the time.
    #[inline(always)]
    fn weight_and_time(
        &self,
        count: &CountPlan<'_>,
        values: &[Value<'_>],
        builder: &mut BatchBuilder,
    ) -> Result<(i64, i64), Error> {
        let time = match count.time {
            Some(index) => values[index].filled()?,
            None => None,
        };
        if let (None, Some(index)) = (time, count.time)
            && self.options.needs_time
            && count.options.time_field.is_some()
        {
            return Err(self.fields[index].missing());
        }
        let weight = weight(count, &self.fields, values, self.marks, builder)
            .map_err(|it| it.because(Reason::BadWeight))?;
        let op = match count.op {
            Some(index) => {
                values[index].filled()?.map(|it| parse_op(it, count.options)).transpose()?
            }
            None => None,
        };
        let weight = signed_weight(weight, op, self.options.direction)?;
        let time_ms = match time.zip(count.time) {
            Some((text, index)) => {
                builder.note_time(self.fields[index].name, text, self.times.parse(text)?)
            }
            None => ARRIVAL,
        };
        Ok((weight, time_ms))
    }

    #[inline(always)]
    fn text_of<'v>(&self, part: &Part<'v>, values: &'v [Value<'_>]) -> Result<Cow<'v, str>, Error> {
        match *part {
            Part::Text(text) => Ok(text.into()),
            Part::Field(index, []) if let Value::Text(text) = &values[index] => {
                Ok(Cow::from(&**text))
            }
            Part::Field(index, filters) => {
                let value = values[index].checked()?.text();
                let mut filtered = value.map(Cow::from);
                for filter in filters {
                    filtered = filter.apply(filtered);
                }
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
