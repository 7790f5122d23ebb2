//! Looks for signs that an input is being misread.

use crate::ingest::diagnostics::{Diagnostic, Error, Reason, Warning, diagnostic, listed, quote};
use crate::ingest::formats::{Format, Framing, InputFormat, json, table};
use crate::ingest::mapping::{Decoded, DefaultFields, Mapper};
use crate::ingest::parameters::Options;
use crate::ingest::source::sniff;

const MAX_NAMES: usize = 64;
const MAX_NAME_BYTES: usize = 256;
/// Field names are collected from this many records at the start.
const SAMPLED_RECORDS: usize = 4;
const TIME_NAMES: [&str; 6] = ["time", "timestamp", "@timestamp", "ts", "datetime", "date"];
const TOTAL_WORDS: [&str; 9] =
    ["total", "sum", "gesamt", "somme", "totaal", "razem", "итого", "合計", "合计"];

#[derive(Default)]
pub(crate) struct MisreadDetector {
    /// The fields that the first records have.
    pub(crate) names: Vec<String>,
    /// The fields that the caller wants and that are not among those.
    absent: Vec<String>,
    /// A warning for each column named `weight` or `op` that is not read.
    unread_columns: Vec<Warning>,
    /// A field that looks like the time, if no time is read.
    unread_time: Option<String>,
    /// The hint to give if the first records fail.
    format_hint: Option<Diagnostic>,
    counted: u64,
    skipped: u64,
    unmatched: u64,
    /// For a table: the sum of the weights, and the last row's item and weight.
    totals: Option<(i128, String, i64)>,
    pub(crate) repeated_headers: u64,
    pub(crate) left_unfinished_line: bool,
}

impl MisreadDetector {
    pub(crate) fn new(input: InputFormat, head: &str, options: &Options) -> Self {
        let records = &options.records;
        let format = input.record_format();
        let fields = Mapper::new(records, format.defaults()).fields;
        let names = field_names(input, head, options);
        let is_same = |a: &str, b: &str| a == b || (format.is_table() && table::same_name(a, b));
        let is_read = |name: &str| fields.iter().any(|field| is_same(field.name, name));
        let is_present = |wanted: &str| names.iter().any(|name| is_same(name, wanted));
        let count = records.counts().next().unwrap_or(&records.count);
        let unread = |column: &'static str, option, is_set: bool| {
            let is_unread = !is_set && format.is_table() && is_present(column) && !is_read(column);
            is_unread.then_some(Warning::UnreadColumn { column, option })
        };
        let unread_columns = [
            unread("weight", "weight_field", !count.weight_fields.is_empty()),
            unread("op", "op_field", count.op_field.is_some()),
        ];
        let reads_time = fields.iter().any(|field| {
            field.option == "time_field" && (field.is_required || is_present(field.name))
        });
        let is_time = |name: &&String| {
            TIME_NAMES.iter().any(|it| name.eq_ignore_ascii_case(it)) && !is_read(name)
        };
        Self {
            absent: fields
                .iter()
                .filter(|it| it.is_required && !is_present(it.name))
                .map(|it| it.name.into())
                .collect(),
            unread_columns: unread_columns.into_iter().flatten().collect(),
            unread_time: names
                .iter()
                .find(is_time)
                .filter(|_| !reads_time && count.time_field.is_none())
                .cloned(),
            totals: format.is_table().then(Default::default),
            names,
            ..Self::default()
        }
    }

    /// Notes whether the text looks like another format. Only a failure needs this.
    pub(crate) fn check_format(&mut self, input: InputFormat, head: &str) {
        let used = input.format;
        let has_delimiter = head.contains([',', ';', '\t', '|']);
        self.format_hint = match sniff::likely(head) {
            Some(likely) if likely == used || (likely.is_json() && used.is_json()) => None,
            Some(likely) if used != Format::Pattern => Some(diagnostic!(
                "It was read as {}, but looks like {}; set `format` to {}",
                used.name(),
                likely.name(),
                likely.name()
            )),
            None if used.is_table() && !has_delimiter && head.contains(' ') => Some(diagnostic!(
                "It was read as {}, but looks like a log in a format of its own; \
                 set `pattern` to describe its lines",
                used.name()
            )),
            _ => None,
        };
    }

    pub(crate) fn observe(&mut self, decoded: &Decoded) {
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

    /// Adds the likely cause to an error in the first records.
    pub(crate) fn explain(&self, mut error: Error) -> Error {
        let hint = match error.reason {
            _ if self.counted > 0 => None,
            Some(Reason::Missing) => self.hint(),
            _ => self.format_hint.clone(),
        };
        if let Some(hint) = hint {
            error.detail = diagnostic!("{}. {}", error.detail, hint);
            error.names_format = self.format_hint.is_some();
        }
        error
    }

    /// The likely reason why the first records were not counted. A wrong format comes first.
    fn hint(&self) -> Option<Diagnostic> {
        let absent =
            self.absent.first().filter(|_| self.format_hint.is_none() && !self.names.is_empty());
        let Some(absent) = absent else { return self.format_hint.clone() };
        let leaf = |name: &str| name.rsplit('.').next().unwrap_or_default().to_lowercase();
        let similarity = |name: &String| {
            let whole = strsim::normalized_damerau_levenshtein(
                &name.to_lowercase(),
                &absent.to_lowercase(),
            );
            if leaf(name) == leaf(absent) { whole.max(0.9) } else { whole }
        };
        let nearest = self.names.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
        Some(match nearest.filter(|name| similarity(name) >= 0.6) {
            Some(name) => diagnostic!("For {}, did you mean {}?", quote(absent), quote(name)),
            None if self.names.iter().any(|name| name == "log") => {
                diagnostic!("If each record holds a line in its field \"log\", set `unwrap` to log")
            }
            None => diagnostic!("The first records have {}", listed(&self.names)),
        })
    }

    /// The warnings, once the whole input has been read.
    pub(crate) fn findings(&self) -> Vec<Warning> {
        let mut warnings = Vec::new();
        if self.counted == 0 && self.skipped > 0 && self.unmatched == 0 {
            warnings.push(Warning::AllSkipped(self.hint()));
        }
        warnings.extend_from_slice(&self.unread_columns);
        if self.left_unfinished_line {
            warnings.push(Warning::UnfinishedLine);
        }
        if self.repeated_headers > 0 {
            warnings.push(Warning::RepeatedHeaders(self.repeated_headers));
        }
        if self.counted == 0 && self.unmatched > 0 {
            warnings.extend(self.hint().map(Warning::AllFilteredOut));
        }
        warnings.extend(self.total_row());
        if self.counted > 0 {
            warnings.extend(self.unread_time.clone().map(|field| Warning::UnreadTime { field }));
        }
        warnings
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

/// The names of the fields in the first records.
fn field_names(input: InputFormat, head: &str, options: &Options) -> Vec<String> {
    let records = &options.records;
    if let Framing::Table(delimiters) = input.format.properties().framing {
        let fields = Mapper::new(records, DefaultFields::ENTRY).fields;
        let header = table::find_header(head, true, delimiters, records, &fields).ok().flatten();
        return header.map(|it| it.schema.names).unwrap_or_default();
    }
    let mut names = records.columns.clone().unwrap_or_default();
    let Some(Ok(mut format)) = input.record_format().open_lines().map(|open| open(&[], records))
    else {
        return names;
    };
    let mut visit = |name: &str| {
        if names.len() < MAX_NAMES
            && name.len() <= MAX_NAME_BYTES
            && !names.iter().any(|it| it == name)
        {
            names.push(name.into());
        }
    };
    if input.format.is_json() {
        for record in json::first_records(head).take(SAMPLED_RECORDS) {
            let line = records
                .unwrap
                .as_ref()
                .map_or(Some(record.into()), |name| json::unwrapped(record, name));
            format.names(&line.unwrap_or_default(), &mut visit);
        }
    } else {
        let directives = sniff::lines(head).take_while(|line| line.starts_with('#')).count();
        sniff::lines(head)
            .take(directives + SAMPLED_RECORDS)
            .for_each(|line| format.names(line, &mut visit));
    }
    names
}
