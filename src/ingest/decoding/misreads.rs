//! Looks for signs that an input is being misread.

use super::sample::Sample;
use crate::ingest::diagnostics::{Diagnostic, Doubts, Error, Reason, Warning, diagnostic};
use crate::ingest::formats::{Format, syslog, table};
use crate::ingest::mapping::{Decoded, Plan};
use crate::ingest::options::RecordOptions;
use crate::ingest::source::evidence;
use crate::ingest::values::Field;

pub(super) const TIME_NAMES: [&str; 6] =
    ["time", "timestamp", "@timestamp", "ts", "datetime", "date"];
/// The time stamp of a log line ends within this many bytes.
const STAMP_BYTES: usize = 40;
const TOTAL_WORDS: [&str; 9] =
    ["total", "sum", "gesamt", "somme", "totaal", "razem", "итого", "合計", "合计"];

/// Every method takes the options with which the input is decoded.
pub(crate) struct MisreadDetector<'a> {
    pub(crate) sample: Sample<'a>,
    counted: u64,
    skipped: u64,
    unmatched: u64,
    doubts: Doubts,
    /// For a table: the sum of the weights, and the last row's item and weight.
    totals: Option<(i128, String, i64)>,
    pub(super) repeated_headers: u64,
    pub(super) left_unfinished_line: bool,
}

impl<'a> MisreadDetector<'a> {
    pub(super) fn new(sample: Sample<'a>) -> Self {
        Self {
            totals: sample.input.format.is_table().then(Default::default),
            sample,
            counted: 0,
            skipped: 0,
            unmatched: 0,
            doubts: Doubts::default(),
            repeated_headers: 0,
            left_unfinished_line: false,
        }
    }

    /// Takes note of the next batch. If it has the first skipped record, that gets better advice.
    pub(super) fn observe(&mut self, decoded: &mut Decoded, options: &RecordOptions) {
        if let Some(first) = decoded.skips.first.as_mut().filter(|_| self.skipped == 0) {
            self.sample.improve_advice(&mut first.detail, options);
        }
        let known = self.doubts.values.len();
        self.doubts.absorb(&decoded.doubts);
        for values in &mut self.doubts.values[known..] {
            self.sample.improve_advice(&mut values.example, options);
        }
        let batch = &decoded.batch;
        self.counted += decoded.events() as u64;
        self.skipped += decoded.skips.total();
        self.unmatched += decoded.unmatched;
        if let Some((totals, last)) = self.totals.as_mut().zip(batch.len().checked_sub(1)) {
            let sum =
                totals.0 + (0..batch.len()).map(|at| i128::from(batch.weight(at))).sum::<i128>();
            *totals = (sum, String::from_utf8_lossy(batch.item(last)).into(), batch.weight(last));
        }
    }

    /// Improves an error's advice, and adds the likely cause if it is in the first records.
    pub(super) fn explain(&self, mut error: Error, options: &RecordOptions) -> Error {
        self.sample.improve_advice(&mut error.detail, options);
        if self.counted > 0 {
            return error;
        }
        let format_hint = self.sample.format_hint();
        error.names_format = format_hint.is_some();
        let is_missing = error.reason == Some(Reason::Missing);
        if let Some(hint) = format_hint.or_else(|| self.field_hint(options).filter(|_| is_missing))
        {
            error.detail = diagnostic!("{}. {}", error.detail, hint);
        }
        error
    }

    /// What may have been meant by the first required field that the first records lack.
    fn field_hint(&self, options: &RecordOptions) -> Option<Diagnostic> {
        let mut required = self.fields(options).into_iter().filter(|field| field.is_required);
        let absent = required.find(|field| !self.is_sampled(field.name, options))?;
        self.sample.hint_for(absent.name, options)
    }

    fn fields<'o>(&self, options: &'o RecordOptions) -> Vec<Field<'o>> {
        Plan::new(options, self.sample.input.record_format().defaults()).fields
    }

    fn is_same(&self, a: &str, b: &str) -> bool {
        a == b || (self.sample.input.format.is_table() && table::same_name(a, b))
    }

    fn is_sampled(&self, field: &str, options: &RecordOptions) -> bool {
        self.sample.names(options).iter().any(|name| self.is_same(name, field))
    }

    /// The warnings about what has been read so far.
    pub(crate) fn findings(&self, options: &RecordOptions) -> Vec<Warning> {
        let mut warnings = Vec::new();
        if self.left_unfinished_line {
            warnings.push(Warning::UnfinishedLine);
        }
        let fields = self.fields(options);
        let hint_for = |field: &str| {
            let format_hint = (self.counted == 0).then(|| self.sample.format_hint()).flatten();
            format_hint.or_else(|| self.sample.hint_for(field, options))
        };
        warnings.extend(doubts_as_warnings(&self.doubts, &fields, options, hint_for));
        if self.counted == 0 && self.skipped > 0 && self.unmatched == 0 {
            let hint = self.sample.format_hint().or_else(|| self.field_hint(options));
            warnings.insert(0, Warning::AllSkipped(hint));
        }
        if !self.sample.input.format.has_records(options) {
            warnings.extend(self.unread_stamp());
            return warnings;
        }
        warnings.extend(self.unread_columns(&fields, options));
        if self.repeated_headers > 0 {
            warnings.push(Warning::RepeatedHeaders(self.repeated_headers));
        }
        warnings.extend(self.total_row());
        warnings.extend(self.unread_time(&fields, options));
        warnings
    }

    /// A warning for each column named `weight` or `op` that is not read.
    fn unread_columns(&self, fields: &[Field<'_>], options: &RecordOptions) -> Vec<Warning> {
        let count = options.counts().next().unwrap_or(&options.count);
        let unread = |column: &'static str, option, is_set: bool| {
            let is_unread = !is_set
                && self.sample.input.format.is_table()
                && self.is_sampled(column, options)
                && !fields.iter().any(|field| self.is_same(field.name, column));
            is_unread.then_some(Warning::UnreadColumn { column, option })
        };
        let weight = unread("weight", "weight_field", !count.weight_fields.is_empty());
        weight.into_iter().chain(unread("op", "op_field", count.op_field.is_some())).collect()
    }

    /// A warning if no time is read, although the records seem to have one.
    fn unread_time(&self, fields: &[Field<'_>], options: &RecordOptions) -> Option<Warning> {
        let is_seen = |index: usize| self.doubts.seen_fields >> index & 1 == 1;
        let default = fields.iter().position(|field| field.option == "time_field");
        if self.counted == 0
            || default.is_some_and(is_seen)
            || options.counts().any(|count| count.time_field.is_some())
        {
            return None;
        }
        if self.sample.input.record_format() == Format::W3c && self.is_sampled("time", options) {
            return Some(Warning::NoDate);
        }
        let is_unread_time = |name: &&String| {
            TIME_NAMES.iter().any(|it| name.eq_ignore_ascii_case(it))
                && !fields.iter().any(|field| self.is_same(field.name, name))
        };
        let field = self.sample.names(options).iter().find(is_unread_time);
        field.map(|it| Warning::UnreadTime { field: it.clone() }).or_else(|| self.unread_stamp())
    }

    /// A warning if the lines of a log start with a time of day that belongs to no field.
    fn unread_stamp(&self) -> Option<Warning> {
        let Sample { input, head, .. } = &self.sample;
        let is_log = matches!(
            input.format,
            Format::Lines | Format::Text | Format::Logfmt | Format::Ndjson | Format::Pattern
        );
        let has_stamp = |line: &str| {
            let start = &line[..line.floor_char_boundary(STAMP_BYTES)];
            evidence::clocks(start.split(['{', '=']).next().unwrap_or_default()) > 0
        };
        let is_syslog = || input.format == Format::Lines && evidence::mostly(head, syslog::is_line);
        (is_log && self.counted > 0 && evidence::mostly(head, has_stamp))
            .then(|| Warning::UnreadStamp { is_syslog: is_syslog() })
    }

    fn total_row(&self) -> Option<Warning> {
        let (sum, item, weight) = self.totals.as_ref()?;
        let others = self.counted.checked_sub(1)?;
        let gap = (sum - 2 * i128::from(*weight)).unsigned_abs();
        let is_named = TOTAL_WORDS.iter().any(|word| item.to_lowercase().contains(word));
        // Rounding each row moves their sum a little, and small weights add up by chance.
        let is_total = if is_named {
            2 * gap <= u128::from(others) && *weight > 1
        } else {
            gap == 0 && *weight >= 10
        };
        (is_total && others >= 2).then(|| Warning::TotalRow { item: item.clone() })
    }
}

/// Accounts for whatever the options named. `hint_for` says what an absent field may have meant.
pub(crate) fn doubts_as_warnings(
    doubts: &Doubts,
    fields: &[Field<'_>],
    options: &RecordOptions,
    hint_for: impl Fn(&str) -> Option<Diagnostic>,
) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for (index, &Field { name, option, is_named, .. }) in fields.iter().enumerate() {
        if is_named && doubts.records > 0 && doubts.seen_fields >> index & 1 == 0 {
            let (records, hint) = (doubts.records, hint_for(name));
            warnings.push(Warning::AbsentField { field: name.into(), option, records, hint });
        }
    }
    for condition in options.counts().flat_map(|count| &count.conditions) {
        let odd = condition.likely_mistake().map(|hint| Warning::OddCondition {
            field: condition.field.clone(),
            value: condition.value().into(),
            hint,
        });
        // The counts of a feed inherit its conditions.
        warnings.extend(odd.filter(|odd| !warnings.contains(odd)));
    }
    warnings.extend(doubts.values.iter().cloned().map(Warning::DoubtfulValues));
    for (rounding, count) in doubts.roundings.iter().zip(options.counts()) {
        if rounding.loses_much() {
            let named = Some(count.weight_fields.join(" times ")).filter(|it| !it.is_empty());
            let (fields, rounding) = (named.unwrap_or("weight".into()), rounding.clone());
            warnings.push(Warning::Rounded { fields, rounding });
        }
    }
    warnings
}
