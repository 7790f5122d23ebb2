//! A `where`: a field, an operator and a value.

use std::cmp::Ordering;
use std::sync::Arc;

use regex::Regex;

use super::expression;
use crate::ingest::diagnostics::{Error, diagnostic, quote};
use crate::ingest::values::{
    DecimalMark, ExactDecimal, TimeStyle, Value, field_name, number, time,
};

/// An operator comes before any that is a prefix of it, since the first match wins.
const OPERATORS: [&str; 9] = ["=~", "!~", "!=", "<=", ">=", "==", "=", "<", ">"];

#[derive(Debug, Clone)]
pub(crate) struct Condition {
    pub(crate) field: String,
    test: Test,
    is_negated: bool,
}

#[derive(Debug, Clone)]
enum Test {
    Equals(String, Option<ExactDecimal>),
    Matches(Arc<Regex>),
    Number(ExactDecimal, fn(Ordering) -> bool),
    Time(i64, fn(Ordering) -> bool),
}

impl Condition {
    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        let (field, rest) = text.split_at(text.find(['=', '!', '<', '>']).unwrap_or(text.len()));
        let operator = OPERATORS.into_iter().find(|it| rest.starts_with(it)).ok_or_else(|| {
            Error::invalid(diagnostic!(
                "`where` is {}; write FIELD OP VALUE with one of = != =~ !~ < <= > >=, \
                 as in status>=500",
                quote(text)
            ))
        })?;
        let value = rest[operator.len()..].trim();
        let value = value.strip_prefix('"').and_then(|it| it.strip_suffix('"')).unwrap_or(value);
        let ordered = |accepts| match ExactDecimal::parse(value) {
            Some(number) => Ok(Test::Number(number, accepts)),
            None => time::parse_time_ms(value).map(|it| Test::Time(it, accepts)).map_err(|_| {
                Error::invalid(diagnostic!(
                    "in `where`, {} needs a number or a time, not {}",
                    operator,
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
            _ => Test::Equals(value.into(), ExactDecimal::parse(value)),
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

    /// A missing value counts as empty text. A value that is not a number fails `<` and `>` alike.
    pub(crate) fn holds(
        &self,
        value: &Value<'_>,
        decimal: Option<DecimalMark>,
        style: &TimeStyle,
    ) -> Result<bool, Error> {
        let text = value.text().unwrap_or_default();
        let number = || match ExactDecimal::parse(text) {
            Some(number)
                if decimal != Some(DecimalMark::Comma) || matches!(value, Value::Number(_)) =>
            {
                Some(number)
            }
            _ => ExactDecimal::parse(&number::without_marks(text, decimal).ok()?),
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
