//! The first records of an input, from which hints and advice are worked out.

use std::borrow::Cow;
use std::cell::OnceCell;

use super::decoder::Decoder;
use crate::ingest::diagnostics::{Diagnostic, diagnostic, listed, quote};
use crate::ingest::formats::{Format, Framing, InputFormat, json, table};
use crate::ingest::mapping::{Decoded, DefaultFields, Plan};
use crate::ingest::options::{CountOptions, FeedCount, RecordOptions};
use crate::ingest::rules::{Template, TemplatePiece};
use crate::ingest::source::evidence;
use crate::ingest::values::{DateOrder, DecimalMark};

const MAX_NAMES: usize = 64;
const MAX_NAME_BYTES: usize = 256;
/// Field names are collected from this many records at the start.
const NAMED_RECORDS: usize = 4;

pub(crate) struct Sample<'a> {
    pub(crate) input: InputFormat,
    /// The start of the input. Its last record may be cut short.
    pub(super) head: Cow<'a, str>,
    names: OnceCell<Vec<String>>,
}

impl<'a> Sample<'a> {
    pub(super) fn new(input: InputFormat, head: Cow<'a, str>) -> Self {
        Self { input, head, names: OnceCell::new() }
    }

    /// The names of the fields in the first records.
    pub(crate) fn names(&self, options: &RecordOptions) -> &[String] {
        self.names.get_or_init(|| field_names(self.input, &self.head, options))
    }

    /// Says if the text looks like another format, or like none.
    pub(super) fn format_hint(&self) -> Option<Diagnostic> {
        let (used, head) = (self.input.format, &*self.head);
        match evidence::likely(head) {
            _ if matches!(used, Format::Pattern | Format::Text) => None,
            Some(likely) if likely == used || (likely.is_json() && used.is_json()) => None,
            Some(likely) => Some(diagnostic!(
                "It was read as {}, but looks like {}; set `format` to {}",
                used.name(),
                likely.name(),
                likely.name()
            )),
            None if used == Format::Ndjson && !head.contains('{') || used.is_table() => {
                let has_words = evidence::lines(head).next().is_some_and(|it| it.contains(' '));
                let is_log = has_words && table::shape(head).is_none();
                let hint = || {
                    diagnostic!(
                        "It was read as {}, but {}",
                        used.name(),
                        evidence::nothing_fits(head)
                    )
                };
                is_log.then(hint)
            }
            None => None,
        }
    }

    /// Says what may have been meant by a field that no record has.
    pub(super) fn hint_for(&self, absent: &str, options: &RecordOptions) -> Option<Diagnostic> {
        let names = self.names(options);
        let leaf = |name: &str| name.rsplit('.').next().unwrap_or_default().to_lowercase();
        let similarity = |name: &&String| {
            let (name_lower, absent_lower) = (name.to_lowercase(), absent.to_lowercase());
            let whole = strsim::normalized_damerau_levenshtein(&name_lower, &absent_lower);
            if leaf(name) == leaf(absent) { whole.max(0.9) } else { whole }
        };
        let nearest = names.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)))?;
        Some(if nearest == absent {
            return None;
        } else if similarity(&nearest) >= 0.6 {
            diagnostic!("For {}, did you mean {}?", quote(absent), quote(nearest))
        } else if options.unwrap.is_none() && names.iter().any(|name| name == "log") {
            diagnostic!("If each record holds a line in its field \"log\", set `unwrap` to log")
        } else {
            diagnostic!("The first records have {}", listed(names))
        })
    }

    /// The values of a field, and the number of records that they are from.
    pub(super) fn values(&self, field: &str, options: &RecordOptions) -> (Vec<String>, u64) {
        let mut options = options.clone();
        options.count = CountOptions { item_fields: vec![field.into()], ..CountOptions::default() };
        options.ignores_default_time = true;
        let Some(decoded) = self.decode(options) else { return (Vec::new(), 0) };
        let value = |index| String::from_utf8_lossy(decoded.batch.item(index)).into_owned();
        ((0..decoded.batch.len()).map(value).collect(), decoded.records())
    }

    /// Replaces advice that rests on one value by advice that fits all the first records. It
    /// decodes them with each possible setting.
    pub(super) fn improve_advice(&self, text: &mut Diagnostic, options: &RecordOptions) {
        let Some((option, value)) = text.advice_mut() else { return };
        let better = match *option {
            "date_order" => self.best_of(
                options,
                [("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)],
                |options, order| options.time_style.order = Some(order),
            ),
            "decimal" => self.best_of(
                options,
                [("point", DecimalMark::Point), ("comma", DecimalMark::Comma)],
                |options, mark| options.decimal = Some(mark),
            ),
            _ => self.trial(options, |_| {}).map(|decoded| {
                let scales = decoded.doubts.roundings.iter().map(|it| it.advised_scale());
                scales.fold(value.parse().unwrap_or(1), u64::max).to_string()
            }),
        };
        if let Some(better) = better {
            *value = better;
        }
    }

    /// The name of the setting under which fewer values cannot be read, unless they tie.
    fn best_of<T>(
        &self,
        options: &RecordOptions,
        settings: [(&str, T); 2],
        set: fn(&mut RecordOptions, T),
    ) -> Option<String> {
        let [first, second] = settings.map(|(name, setting)| {
            let decoded = self.trial(options, |options| set(options, setting))?;
            let values = decoded.doubts.values.iter().filter(|it| it.guess.is_none());
            Some((decoded.skips.total() + values.map(|it| it.count).sum::<u64>(), name))
        });
        let (first, second) = (first?, second?);
        (first.0 != second.0).then(|| first.min(second).1.into())
    }

    /// Decodes the sample with changed options, and with its weights rounded.
    fn trial(
        &self,
        options: &RecordOptions,
        change: impl FnOnce(&mut RecordOptions),
    ) -> Option<Decoded> {
        let relaxed = |count: &CountOptions| {
            let mut count = count.clone();
            count.round_weights();
            // A template could make far more text than the sample holds.
            if let Some(item) = &mut count.item {
                *item = Template { pieces: vec![TemplatePiece::Text(String::new())] };
            }
            count
        };
        let mut options = options.clone();
        options.count = relaxed(&options.count);
        options.feed_counts = options.feed_counts.map(|counts| {
            counts.iter().map(|it| FeedCount { count: relaxed(&it.count), ..it.clone() }).collect()
        });
        change(&mut options);
        self.decode(options)
    }

    fn decode(&self, mut options: RecordOptions) -> Option<Decoded> {
        options.skip_invalid = true;
        options.start = 0;
        let mut decoder = Decoder::new(self.input, &options).ok()?;
        decoder.decode(&self.head, true, &options).builder.finish().ok()
    }
}

fn field_names(input: InputFormat, head: &str, options: &RecordOptions) -> Vec<String> {
    if let Framing::Table(delimiters) = input.format.properties().framing {
        let fields = Plan::new(options, DefaultFields::ENTRY).fields;
        let header = table::find_header(head, true, delimiters, options, &fields).ok().flatten();
        let names = header.map(|it| it.schema.names).or_else(|| table::shape(head)?.header);
        return names.unwrap_or_default();
    }
    let mut names = options.columns.clone().unwrap_or_default();
    let Some(Ok(mut format)) = input.record_format().open_lines().map(|open| open(&[], options))
    else {
        return names;
    };
    let mut visit = |name: &str| {
        if names.len() < MAX_NAMES
            && (1..=MAX_NAME_BYTES).contains(&name.len())
            && !names.iter().any(|it| it == name)
        {
            names.push(name.into());
        }
    };
    if input.format == Format::Json || input.inner.is_some() {
        for record in json::first_records(head).take(NAMED_RECORDS) {
            let unwrap = options.unwrap.as_ref();
            let line = unwrap.map_or(Some(record.into()), |name| json::unwrapped(record, name));
            format.names(&line.unwrap_or_default(), &mut visit);
        }
        return names;
    }
    // A banner or a comment before the records has no names, and does not count as one of them.
    let mut records = 0;
    for line in evidence::lines(head) {
        let mut has_names = false;
        format.names(line, &mut |name| {
            has_names = true;
            visit(name)
        });
        records += usize::from(has_names);
        if records == NAMED_RECORDS {
            break;
        }
    }
    names
}
