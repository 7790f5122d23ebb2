//! Looks for signs that an input is being misread, and puts them into words.

use super::columns::Decoded;
use super::error::{Error, quote};
use super::formats::{Format, Framing, json, table};
use super::options::Options;
use super::recipe::{Defaults, Recipe};
use super::record::listed;
use super::skips::Reason;
use super::sniff::{self, Reading};

const MAX_NAMES: usize = 64;
const MAX_NAME_BYTES: usize = 256;
/// The records in which names are looked for.
const SURVEYED_RECORDS: usize = 4;
const TIME_NAMES: [&str; 6] = ["time", "timestamp", "@timestamp", "ts", "datetime", "date"];
const TOTAL_WORDS: [&str; 9] =
    ["total", "sum", "gesamt", "somme", "totaal", "razem", "итого", "合計", "合计"];

#[derive(Default)]
pub(crate) struct Audit {
    /// The fields that the first records have.
    pub(crate) names: Vec<String>,
    /// The fields that the caller wants and that are not among those.
    absent: Vec<String>,
    unread: Vec<&'static str>,
    /// A field that looks like the time, where no time is read.
    unread_time: Option<String>,
    /// What to say if the first records fail.
    format_hint: Option<String>,
    counted: u64,
    missing: u64,
    unmatched: u64,
    /// Of a table with weights: their sum, and the last row.
    totals: Option<(i128, String, i64)>,
    pub(super) repeated_headers: u64,
    pub(super) left_unfinished_line: bool,
}

impl Audit {
    pub(super) fn new(reading: Reading, head: &str, options: &Options) -> Self {
        let (records, format) = (&options.records, reading.of_records());
        let fields = Recipe::new(records, format.defaults()).fields;
        let names = survey(reading, head, options);
        let is_same = |a: &str, b: &str| a == b || (format.is_table() && table::same_name(a, b));
        let is_read = |name: &str| fields.iter().any(|field| is_same(field.name, name));
        let is_present = |wanted: &str| names.iter().any(|name| is_same(name, wanted));
        let count = records.counts().next().unwrap_or(&records.count);
        let roles = [("weight", count.weight_fields.is_empty()), ("op", count.op_field.is_none())];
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
            unread: roles
                .into_iter()
                .filter(|&(name, is_free)| {
                    is_free && format.is_table() && is_present(name) && !is_read(name)
                })
                .map(|it| it.0)
                .collect(),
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
    pub(super) fn doubt_format(&mut self, reading: Reading, head: &str) {
        let (taken, is_plain) = (reading.format, !head.contains([',', ';', '\t', '|']));
        self.format_hint = match sniff::likely(head) {
            Some(likely) if likely == taken || (likely.is_json() && taken.is_json()) => None,
            Some(likely) if taken != Format::Pattern => Some(format!(
                "It was read as {}, but looks like {1}; set format to {1}",
                taken.name(),
                likely.name()
            )),
            None if taken.is_table() && is_plain && head.contains(' ') => Some(format!(
                "It was read as {}, but looks like a log in a format of its own; set pattern to describe its lines",
                taken.name()
            )),
            _ => None,
        };
    }

    pub(super) fn observe(&mut self, decoded: &Decoded) {
        let batch = &decoded.batch;
        self.counted += decoded.events() as u64;
        self.missing += decoded.skips.total();
        self.unmatched += decoded.unmatched;
        if let Some((totals, last)) = self.totals.as_mut().zip(batch.len().checked_sub(1)) {
            let sum =
                totals.0 + (0..batch.len()).map(|at| i128::from(batch.weight(at))).sum::<i128>();
            *totals = (sum, String::from_utf8_lossy(batch.item(last)).into(), batch.weight(last));
        }
    }

    /// Adds to a fault of the first records what may be behind it.
    pub(super) fn explain(&self, mut fault: Error) -> Error {
        let hint = match fault.reason {
            _ if self.counted > 0 => None,
            Some(Reason::Missing) => self.hint(),
            _ => self.format_hint.clone(),
        };
        fault.detail.extend(hint.map(|hint| format!(". {hint}")));
        fault
    }

    fn hint(&self) -> Option<String> {
        let absent =
            self.absent.first().filter(|_| self.format_hint.is_none() && !self.names.is_empty());
        let Some(absent) = absent else { return self.format_hint.clone() };
        let leaf = |name: &str| name.rsplit('.').next().unwrap_or_default().to_lowercase();
        let likeness = |name: &String| {
            let whole = strsim::normalized_damerau_levenshtein(
                &name.to_lowercase(),
                &absent.to_lowercase(),
            );
            if leaf(name) == leaf(absent) { whole.max(0.9) } else { whole }
        };
        let nearest = self.names.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        Some(match nearest.filter(|name| likeness(name) >= 0.6) {
            Some(name) => format!("For {}, did you mean {}?", quote(absent), quote(name)),
            None if self.names.iter().any(|name| name == "log") => {
                "If each record holds a line in its field \"log\", set unwrap to log".into()
            }
            None => format!("The first records have {}", listed(&self.names)),
        })
    }

    /// What to say if there were records, and every one was skipped.
    pub(crate) fn nothing_matched(&self) -> Option<String> {
        let hint = || self.hint().map(|hint| format!(". {hint}")).unwrap_or_default();
        (self.counted == 0 && self.missing > 0 && self.unmatched == 0)
            .then(|| format!("Nothing matched: every record was skipped{}", hint()))
    }

    /// What to say if the events went to a window that follows their times.
    pub(crate) fn unread_time(&self) -> Option<String> {
        let name = self.unread_time.as_ref().filter(|_| self.counted > 0)?;
        Some(format!(
            "The field {} is not read, so every event is dated by its arrival; set time_field to {name}.",
            quote(name)
        ))
    }

    /// What the sender should know, once the whole input is read.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let unread = self.unread.iter().map(|name| {
            format!("The column \"{name}\" is not read, since the item is named; set {name}_field to {name} if it should be.")
        });
        let repeated = (self.repeated_headers > 0).then(|| {
            format!(
                "Rows that repeat the header were taken as headers, and not counted: {}.",
                self.repeated_headers
            )
        });
        let unmatched = self.hint().filter(|_| self.counted == 0 && self.unmatched > 0);
        let unmatched = unmatched.map(|hint| format!("No record met the conditions. {hint}"));
        let unfinished = self.left_unfinished_line.then(|| {
            "The last line has no line end and may still be growing, so it is left for a later run.".into()
        });
        unread.chain(unfinished).chain(repeated).chain(unmatched).chain(self.total_row()).collect()
    }

    fn total_row(&self) -> Option<String> {
        let (sum, item, weight) = self.totals.as_ref()?;
        let (gap, others) =
            ((sum - 2 * i128::from(*weight)).unsigned_abs(), self.counted.checked_sub(1)?);
        let is_named = TOTAL_WORDS.iter().any(|word| item.to_lowercase().contains(word));
        // Rounding each row moves their sum a little, and small weights add up by chance.
        let is_total = if is_named {
            2 * gap <= u128::from(others) && *weight > 1
        } else {
            gap == 0 && *weight >= 10
        };
        (is_total && others >= 2).then(|| {
            format!("The last row, {}, is the sum of the others, and was counted like them; if it is a total, set where to pass over it.", quote(item))
        })
    }
}

/// The names of the fields in the first records.
fn survey(reading: Reading, head: &str, options: &Options) -> Vec<String> {
    let records = &options.records;
    if let Framing::Table(delimiters) = reading.format.properties().framing {
        let fields = Recipe::new(records, Defaults::ENTRY).fields;
        let header = table::find_header(head, true, delimiters, records, &fields).ok().flatten();
        return header.map(|it| it.layout.names).unwrap_or_default();
    }
    let mut names = records.columns.clone().unwrap_or_default();
    let Some(Ok(mut format)) = reading.of_records().open_lines().map(|open| open(&[], records))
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
    if reading.format.is_json() {
        for record in json::first_records(head).take(SURVEYED_RECORDS) {
            let line = records
                .unwrap
                .as_ref()
                .map_or(Some(record.into()), |name| json::unwrapped(record, name));
            format.names(&line.unwrap_or_default(), &mut visit);
        }
    } else {
        let directives = sniff::lines(head).take_while(|line| line.starts_with('#')).count();
        sniff::lines(head)
            .take(directives + SURVEYED_RECORDS)
            .for_each(|line| format.names(line, &mut visit));
    }
    names
}
