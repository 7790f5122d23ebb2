//! Works out what is worth counting in a file for which no field was named.

use std::collections::HashSet;

use super::misreads::TIME_NAMES;
use super::sample::Sample;
use crate::ingest::formats::{EntryKind, Format, InputFormat, table, weblog};
use crate::ingest::options::RecordOptions;
use crate::ingest::rules::Filter;
use crate::ingest::source::evidence;
use crate::ingest::values::{LINE, Marks, Quantity, TimeStyle, time};

/// The names that usually hold what people ask about, the likeliest first.
const PATH_NAMES: [&str; 8] =
    ["path", "cs-uri-stem", "uri", "url", "request_uri", "route", "endpoint", "target"];
const MESSAGE_NAMES: [&str; 3] = ["message", "msg", "log"];
const OTHER_NAMES: [&str; 7] = ["app", "query", "ip", "c-ip", "remote_ip", "id.orig_h", "user"];

/// An option and its value, such as `item_field` and `path`.
pub(crate) type Setting = (&'static str, String);

/// What a file holds, and what to count in it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Survey {
    pub(crate) input: InputFormat,
    pub(crate) fields: Vec<String>,
    /// The item to count, if the format has none of its own.
    pub(crate) item: Option<Setting>,
    /// Whether the lines are counted whole although they have fields.
    pub(crate) keeps_lines: bool,
    /// False for lines that may be a list which the user has prepared for counting.
    pub(super) is_log_or_table: bool,
    /// Another item that is worth counting.
    pub(crate) next: Option<Setting>,
}

impl Survey {
    /// `input` is the format that `head` was taken for. Returns `None` for a file of entries or of
    /// bare items, which needs no help.
    pub(super) fn of(input: InputFormat, head: &str, options: &RecordOptions) -> Option<Self> {
        let is_lines = input.format == Format::Lines;
        let format = match evidence::likely(head) {
            _ if input.format.properties().entries == EntryKind::Events => return None,
            Some(Format::Syslog) if input.format == Format::Weblog => Format::Syslog,
            _ if !is_lines => input.format,
            Some(format) => format,
            None if evidence::has_header(head) => Format::Csv,
            None if evidence::lines(head).any(is_prose) => Format::Text,
            None => return None,
        };
        let sample = Sample::new(InputFormat { format, inner: None }, head.into());
        let fields = sample.names(options).to_vec();
        if fields.is_empty() || fields.iter().any(|name| table::same_name(name, "item")) {
            return None;
        }
        let mut items = ranked_items(&sample, &fields, options).into_iter();
        let has_times = format == Format::Syslog
            || evidence::mostly(head, |line| evidence::clocks(line) > 0)
            || fields.iter().any(|name| is_time_name(name));
        let keeps_lines = is_lines && (matches!(format, Format::Text | Format::Csv) || !has_times);
        let own_item = format.default_item().filter(|name| fields.iter().any(|it| it == name));
        let has_item = keeps_lines || (own_item.is_some() && format != Format::Syslog);
        let item = if has_item { None } else { Some(items.next()?.0) };
        let is_other = |(_, value): &Setting| keeps_lines || Some(value.as_str()) != own_item;
        let next = items.find(|(item, is_dull)| !is_dull && is_other(item)).map(|(item, _)| item);
        let wraps_web_log = || sample.values("log", options).0.iter().any(|it| weblog::is_line(it));
        let is_wrapper = fields.iter().any(|name| name == "log") && wraps_web_log();
        let next = if is_wrapper { Some(("unwrap", "log".into())) } else { next };
        let is_log_or_table = !is_lines || has_times;
        Some(Self { input: sample.input, fields, item, keeps_lines, is_log_or_table, next })
    }
}

/// An item for each field, the most promising first, and whether it is only a time or an amount.
fn ranked_items(
    sample: &Sample<'_>,
    fields: &[String],
    options: &RecordOptions,
) -> Vec<(Setting, bool)> {
    let rank = |name: &String| {
        let (values, records) = sample.values(name, options);
        let is_amount = |value: &String| {
            Quantity::parse(value, Marks::PointIfPlain).is_ok()
                || time::parse(value, &TimeStyle::default()).is_ok()
        };
        let is_dull = is_time_name(name) || values.iter().all(is_amount);
        let is_rare = 2 * (values.len() as u64) < records;
        let distinct = values.iter().collect::<HashSet<_>>().len();
        let usual = PATH_NAMES.iter().chain(&MESSAGE_NAMES).chain(&OTHER_NAMES);
        let fame = usual.clone().position(|it| is_named(name, it)).unwrap_or(usual.count());
        // A field says nothing if its values are all alike or all different.
        let repeats = values.len() - distinct;
        let rank = (is_dull, is_rare, distinct == 1, fame, repeats == 0, usize::MAX - distinct);
        (!values.is_empty() && !name.starts_with('-')).then(|| (rank, item_for(name, &values)))
    };
    let mut ranked: Vec<_> = fields.iter().filter_map(rank).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|((is_dull, ..), item)| (item, is_dull)).collect()
}

fn item_for(name: &str, values: &[String]) -> Setting {
    let is_among = |names: &[&str]| names.iter().any(|it| is_named(name, it));
    let filters = if name.contains(['{', '}', '|']) {
        ""
    } else if name == LINE {
        "mask"
    } else if is_among(&MESSAGE_NAMES) && values.iter().any(|it| is_prose(it)) {
        "mask|max:200"
    } else if is_among(&PATH_NAMES) && name != "target" && values.iter().any(|it| it.contains('?'))
    {
        "path"
    } else {
        ""
    };
    match filters {
        "" => ("item_field", name.into()),
        filters => ("item", format!("{{{name}|{filters}}}")),
    }
}

/// Whether a field has this name, perhaps inside an object, as `request.uri` does.
fn is_named(field: &str, name: &str) -> bool {
    let leaf = field.rsplit('.').next().unwrap_or_default();
    field.eq_ignore_ascii_case(name) || leaf.eq_ignore_ascii_case(name)
}

fn is_time_name(field: &str) -> bool {
    TIME_NAMES.iter().any(|name| is_named(field, name))
}

/// Whether it has several words, and a number or an id that would keep like lines apart.
fn is_prose(text: &str) -> bool {
    text.trim().contains([' ', '\t', '|'])
        && Filter::Mask.apply(Some(text.into())).is_some_and(|masked| masked != text)
}
