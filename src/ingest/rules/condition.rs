//! A `where`: a field, an operator and a value.

use std::cmp::Ordering;
use std::sync::Arc;

use regex::Regex;

use super::expression;
use crate::ingest::error::{Error, quote};
use crate::ingest::exact::Exact;
use crate::ingest::number::{self, Decimal};
use crate::ingest::record::{Value, field_name};
use crate::ingest::time::{self, TimeStyle};

/// Each before any that it starts with.
const OPERATORS: [&str; 9] = ["=~", "!~", "!=", "<=", ">=", "==", "=", "<", ">"];

#[derive(Debug, Clone)]
pub(crate) struct Condition {
    pub(crate) field: String,
    test: Test,
    is_negated: bool,
}

#[derive(Debug, Clone)]
enum Test {
    Equals(String, Option<Exact>),
    Matches(Arc<Regex>),
    Number(Exact, fn(Ordering) -> bool),
    Time(i64, fn(Ordering) -> bool),
}

impl Condition {
    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        let (field, rest) = text.split_at(text.find(['=', '!', '<', '>']).unwrap_or(text.len()));
        let operator = OPERATORS.into_iter().find(|it| rest.starts_with(it)).ok_or_else(|| {
            Error::invalid(format!(
                "where is {}; write FIELD OP VALUE with one of = != =~ !~ < <= > >=, as in status>=500",
                quote(text)
            ))
        })?;
        let value = rest[operator.len()..].trim();
        let value = value.strip_prefix('"').and_then(|it| it.strip_suffix('"')).unwrap_or(value);
        let ordered = |accepts| match Exact::parse(value) {
            Some(number) => Ok(Test::Number(number, accepts)),
            None => time::parse_time_ms(value).map(|it| Test::Time(it, accepts)).map_err(|_| {
                Error::invalid(format!(
                    "in where, {operator} needs a number or a time, not {}",
                    quote(value)
                ))
            }),
        };
        let test = match operator {
            "=~" | "!~" => Test::Matches(expression::compile("where", value)?),
            "<" => ordered(Ordering::is_lt)?,
            "<=" => ordered(Ordering::is_le)?,
            ">" => ordered(Ordering::is_gt)?,
            ">=" => ordered(Ordering::is_ge)?,
            _ => Test::Equals(value.into(), Exact::parse(value)),
        };
        Ok(Self {
            field: field_name("where", field.trim())?,
            test,
            is_negated: operator.starts_with('!'),
        })
    }

    pub(crate) fn has_expression(&self) -> bool {
        matches!(self.test, Test::Matches(_))
    }

    /// A missing value is empty text, and a value that is no number is neither less nor more.
    pub(in crate::ingest) fn holds(
        &self,
        value: &Value<'_>,
        decimal: Option<Decimal>,
        style: &TimeStyle,
    ) -> Result<bool, Error> {
        let text = value.text().unwrap_or_default();
        let number = || match Exact::parse(text) {
            Some(number)
                if decimal != Some(Decimal::Comma) || matches!(value, Value::Number(_)) =>
            {
                Some(number)
            }
            _ => Exact::parse(&number::without_marks(text, decimal).ok()?),
        };
        let passes = match &self.test {
            // Text such as 007 is not 7, but JSON's 7.0 is.
            Test::Equals(_, Some(wanted)) if matches!(value, Value::Number(_)) => {
                number().is_some_and(|it| it.compare(*wanted).is_eq())
            }
            Test::Equals(wanted, _) => text == wanted,
            Test::Matches(expression) => expression.is_match(expression::subject(text)?),
            Test::Number(limit, accepts) => number().is_some_and(|it| accepts(it.compare(*limit))),
            Test::Time(limit, accepts) => {
                time::parse(text, style).is_ok_and(|it| accepts(it.cmp(limit)))
            }
        };
        Ok(passes != self.is_negated)
    }
}
