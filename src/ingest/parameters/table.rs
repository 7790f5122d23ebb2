//! The table of input options. Flags, completions, query parameters, the OpenAPI document and the
//! keys of a feed all come from it. A new option is a row here, and the field that the row sets.

use clap::ValueEnum;
use clap::builder::PossibleValue;

use self::Parser::{Count, Input, Records};
use super::argument::Argument;
use super::options::{Options, parse_charset};
use crate::ingest::diagnostics::{Error, OptionStyle, diagnostic};
use crate::ingest::formats::Format;
use crate::ingest::options::{CountOptions, RecordOptions};
use crate::ingest::rules::Condition;
use crate::ingest::values::{DateOrder, DecimalMark, TimeUnit, time};

/// One input option.
pub(crate) struct Parameter {
    /// The query parameter, and the key in a feed. The flag has dashes for its underscores.
    pub(crate) name: &'static str,
    /// What stands for the value in `--help`.
    pub(crate) value_name: &'static str,
    /// A template for [`diagnostic!`], so another option's name goes in backticks.
    help: &'static str,
    /// Every value that it accepts, or none if they cannot be listed.
    pub(crate) choices: fn() -> Vec<PossibleValue>,
    /// Whether the flag may be given more than once.
    pub(crate) repeats: bool,
    /// Whether the flag's value may start with a hyphen.
    pub(crate) allows_hyphen: bool,
    parser: Parser,
}

/// Parses a value, and stores it in the options that it belongs to.
enum Parser {
    Input(fn(&mut Options, Argument<'_>) -> Result<(), Error>),
    Records(fn(&mut RecordOptions, Argument<'_>) -> Result<(), Error>),
    /// Only these options can differ between the counts of a feed.
    Count(fn(&mut CountOptions, Argument<'_>) -> Result<(), Error>),
}

impl Parameter {
    pub(crate) fn find(name: &str) -> Option<&'static Self> {
        INPUT_PARAMETERS.iter().find(|parameter| parameter.name == name)
    }

    /// The help of its flag.
    pub(crate) fn help(&self) -> String {
        diagnostic!(self.help).render(OptionStyle::Flags)
    }

    /// Its description in the OpenAPI document, in Markdown.
    pub(crate) fn description(&self) -> String {
        let choices: Vec<_> = (self.choices)().iter().map(|it| it.get_name().to_owned()).collect();
        if choices.is_empty() {
            return format!("{}.", self.help);
        }
        format!("{}. One of `{}`.", self.help, choices.join("`, `"))
    }

    /// Sets the parameter `name` for one count. Returns false if a count has no such parameter.
    pub(crate) fn set_for_count(
        count: &mut CountOptions,
        name: &str,
        text: &str,
    ) -> Result<bool, Error> {
        let Some(&Self { name, parser: Count(parse), .. }) = Self::find(name) else {
            return Ok(false);
        };
        parse(count, Argument { name, text })?;
        if count.item.is_some() && !count.item_fields.is_empty() {
            return Err(Error::invalid(diagnostic!("give `item` or `item_field`, not both")));
        }
        Ok(true)
    }
}

impl Options {
    /// Sets the parameter `name`. Returns false if there is no such parameter.
    pub(crate) fn set(&mut self, name: &str, text: &str) -> Result<bool, Error> {
        let Some(parameter) = Parameter::find(name) else { return Ok(false) };
        let argument = Argument { name: parameter.name, text };
        match parameter.parser {
            Input(parse) => parse(self, argument).map(|()| true),
            Records(parse) => parse(&mut self.records, argument).map(|()| true),
            Count(_) => Parameter::set_for_count(&mut self.records.count, name, text),
        }
    }
}

const SKIPS: &[(&str, bool)] = &[("error", false), ("skip", true)];
const MARKS: &[(&str, DecimalMark)] =
    &[("point", DecimalMark::Point), ("comma", DecimalMark::Comma)];
const ORDERS: &[(&str, DateOrder)] =
    &[("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)];
const UNITS: &[(&str, TimeUnit)] = &[
    ("s", TimeUnit::Seconds),
    ("ms", TimeUnit::Millis),
    ("us", TimeUnit::Micros),
    ("ns", TimeUnit::Nanos),
];

fn names<T>(choices: &[(&'static str, T)]) -> Vec<PossibleValue> {
    choices.iter().map(|(name, _)| PossibleValue::new(name)).collect()
}

/// A row need not state `choices`, `repeats` or `allows_hyphen`.
const DEFAULTS: Parameter = Parameter {
    name: "",
    value_name: "",
    help: "",
    choices: Vec::new,
    repeats: false,
    allows_hyphen: false,
    parser: Input(|_, _| Ok(())),
};

/// Every option, in the order of `--help`.
pub(crate) const INPUT_PARAMETERS: &[Parameter] = &[
    Parameter {
        name: "format",
        value_name: "FORMAT",
        help: "The format [default: by a file's extension or a body's media type, or by the \
               first lines]",
        choices: || Format::value_variants().iter().filter_map(Format::to_possible_value).collect(),
        parser: Input(|input, arg| arg.set(&mut input.format, arg.format()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "item_field",
        value_name: "NAME",
        help: "The field or column that holds the item, such as request.path; repeat it, up to 8 \
               times, to join values with a space",
        repeats: true,
        parser: Count(|count, arg| arg.push(&mut count.item_fields, 8, arg.field()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "item",
        value_name: "TEMPLATE",
        help: "In place of `item_field`: a template, such as '{method} {path|route}'",
        allows_hyphen: true,
        parser: Count(|count, arg| arg.set(&mut count.item, arg.template()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "where",
        value_name: "CONDITION",
        help: "Count only records for which this holds, such as 'status>=500'; repeat it, up to \
               16 times",
        repeats: true,
        parser: Count(|count, arg| {
            arg.push(&mut count.conditions, 16, Condition::parse(arg.text)?)
        }),
        ..DEFAULTS
    },
    Parameter {
        name: "weight_field",
        value_name: "NAME",
        help: "The field or column that holds the weight; repeat it, up to 4 times, for a \
               product",
        repeats: true,
        parser: Count(|count, arg| arg.push(&mut count.weight_fields, 4, arg.field()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "weight_scale",
        value_name: "NUMBER",
        help: "Multiply the weight by this, and round it: 1000 makes seconds into milliseconds",
        parser: Count(|count, arg| arg.set(&mut count.weight_scale, arg.positive_number()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "time_field",
        value_name: "NAME",
        help: "The field or column that holds the time",
        parser: Count(|count, arg| arg.set(&mut count.time_field, arg.field()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "op_field",
        value_name: "NAME",
        help: "The field or column that says insert or delete",
        parser: Count(|count, arg| arg.set(&mut count.op_field, arg.field()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "insert_op",
        value_name: "WORD,...",
        help: "The words of `op_field` that mean an insert, between commas",
        repeats: true,
        allows_hyphen: true,
        parser: Count(|count, arg| arg.push_op_words(&mut count.insert_ops, &count.delete_ops)),
        ..DEFAULTS
    },
    Parameter {
        name: "delete_op",
        value_name: "WORD,...",
        help: "The words of `op_field` that mean a delete, between commas",
        repeats: true,
        allows_hyphen: true,
        parser: Count(|count, arg| arg.push_op_words(&mut count.delete_ops, &count.insert_ops)),
        ..DEFAULTS
    },
    Parameter {
        name: "pattern",
        value_name: "REGEX",
        help: "A regular expression whose named groups are a line's fields",
        allows_hyphen: true,
        parser: Records(|records, arg| arg.set(&mut records.pattern, arg.pattern()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "columns",
        value_name: "NAME,...",
        help: "The names of a table that has no header, between commas",
        parser: Records(|records, arg| arg.set(&mut records.columns, arg.column_names()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "unwrap",
        value_name: "NAME",
        help: "The field of each JSON record that holds the real record as a line, such as \
               Docker's log",
        parser: Records(|records, arg| arg.set(&mut records.unwrap, arg.field()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "on_invalid",
        value_name: "WHAT",
        help: "What to do with a record that cannot be counted, for any reason [default: error]",
        choices: || names(SKIPS),
        parser: Records(|records, arg| arg.choice(SKIPS).map(|it| records.skip_invalid = it)),
        ..DEFAULTS
    },
    Parameter {
        name: "on_missing",
        value_name: "WHAT",
        help: "What to do with a record that lacks the item, the named weight or, in a file, the \
               named time [default: error]",
        choices: || names(SKIPS),
        parser: Records(|records, arg| arg.choice(SKIPS).map(|it| records.skip_missing = it)),
        ..DEFAULTS
    },
    Parameter {
        name: "charset",
        value_name: "LABEL",
        help: "The character set, such as windows-1252, if it is not UTF-8",
        parser: Input(|input, arg| parse_charset(arg.text).map(|it| input.charset = Some(it))),
        ..DEFAULTS
    },
    Parameter {
        name: "delimiter",
        value_name: "MARK",
        help: "Between the cells of a table: comma, semicolon, tab or pipe [default: by the \
               header]",
        parser: Records(|records, arg| arg.set(&mut records.delimiter, arg.delimiter()?)),
        ..DEFAULTS
    },
    Parameter {
        name: "decimal",
        value_name: "MARK",
        help: "The decimal mark of numbers written as text, such as 1.000",
        choices: || names(MARKS),
        parser: Records(|records, arg| arg.set(&mut records.decimal, arg.choice(MARKS)?)),
        ..DEFAULTS
    },
    Parameter {
        name: "date_order",
        value_name: "ORDER",
        help: "How to read a date like 03/04/2026",
        choices: || names(ORDERS),
        parser: Records(|records, arg| arg.set(&mut records.time_style.order, arg.choice(ORDERS)?)),
        ..DEFAULTS
    },
    Parameter {
        name: "time_unit",
        value_name: "UNIT",
        help: "The unit of numeric times [default: s]",
        choices: || names(UNITS),
        parser: Records(|records, arg| arg.set(&mut records.time_style.unit, arg.choice(UNITS)?)),
        ..DEFAULTS
    },
    Parameter {
        name: "time_format",
        value_name: "PATTERN",
        help: "A strftime pattern, such as '%d/%m/%y %H:%M', for times in no usual spelling",
        parser: Records(|records, arg| {
            arg.set(&mut records.time_style.format, time::check_format(arg.text)?)
        }),
        ..DEFAULTS
    },
    Parameter {
        name: "time_zone",
        value_name: "ZONE",
        help: "The zone of times that state no offset, such as Europe/Berlin [default: UTC]",
        parser: Records(|records, arg| {
            arg.set(&mut records.time_style.zone, time::parse_zone(arg.text)?)
        }),
        ..DEFAULTS
    },
    Parameter {
        name: "utc_offset",
        value_name: "OFFSET",
        help: "In place of `time_zone`: a fixed offset, such as -05:00",
        allows_hyphen: true,
        parser: Records(|records, arg| {
            arg.set(&mut records.time_style.offset, time::parse_offset(arg.text)?)
        }),
        ..DEFAULTS
    },
];
