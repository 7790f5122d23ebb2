//! A `where`: a field, an operator and a value.

use std::cmp::Ordering;
use std::net::Ipv4Addr;
use std::sync::Arc;

use regex::Regex;

use super::expression;
use crate::ingest::diagnostics::{Diagnostic, Error, Guess, diagnostic, quote};
use crate::ingest::values::{
    ExactDecimal, Latest, Marks, NumberError, Quantity, TimeReader, TimeStyle, Value, field_name,
    time,
};
use crate::route::is_number;

/// An operator comes before any that is a prefix of it, since the first match wins.
const OPERATORS: [&str; 9] = ["=~", "!~", "!=", "<=", ">=", "==", "=", "<", ">"];
/// The operators of other languages, each with ours. They parse as ours and a part of the value.
const FOREIGN_OPERATORS: [(&str, &str); 6] =
    [("!==", "!="), ("===", "="), ("=>", ">="), ("=<", "<="), ("=!", "!="), ("<>", "!=")];
const BOUND_EXAMPLES: &str = "write it like 500ms, 1000 or 2026-01-05 11:00";

#[derive(Debug, Clone)]
pub(crate) struct Condition {
    pub(crate) field: String,
    operator: &'static str,
    value: String,
    is_quoted: bool,
    expression: Option<Arc<Regex>>,
}

/// A condition whose value has been read by the options of its input.
pub(crate) struct Test<'a> {
    condition: &'a Condition,
    kind: TestKind<'a>,
    is_negated: bool,
}

enum TestKind<'a> {
    Equals(Option<ExactDecimal>),
    Matches(&'a Regex, Latest<bool>),
    Number(Quantity, fn(Ordering) -> bool),
    Time(i64, fn(Ordering) -> bool),
}

pub(crate) enum Verdict {
    Holds(bool),
    /// The result rests on a guess.
    Guessed(bool, Guess),
    /// The value cannot be compared, and [`Test::explain`] says why.
    Unreadable,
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
        let unquoted = value.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
        let value = unquoted.unwrap_or(value);
        let expression = operator.ends_with('~').then(|| expression::compile("where", value));
        Ok(Self {
            expression: expression.transpose()?,
            field: field_name("where", field.trim())?,
            operator,
            value: value.into(),
            is_quoted: unquoted.is_some(),
        })
    }

    pub(crate) fn has_expression(&self) -> bool {
        self.expression.is_some()
    }

    /// Reads the value, which needs every other option to be known.
    pub(crate) fn test(&self, marks: Marks, style: &TimeStyle) -> Result<Test<'_>, Error> {
        let value = self.value.as_str();
        let ordered = |accepts| {
            let plain = ExactDecimal::parse(value).map(Quantity::from);
            match plain.map_or_else(|| Quantity::parse(value, marks), Ok) {
                Ok(bound) if !bound.is_sum => Ok(TestKind::Number(bound, accepts)),
                Err(error @ NumberError::AmbiguousMark) => Err(self.bad_bound(error.problem())),
                _ => match time::parse(value, style) {
                    Ok((time_ms, _)) => Ok(TestKind::Time(time_ms, accepts)),
                    Err(error) => {
                        let has_date = value.bytes().filter(u8::is_ascii_digit).count() > 4;
                        let cause = if has_date { error.detail } else { BOUND_EXAMPLES.into() };
                        Err(self.bad_bound(self.likely_mistake().unwrap_or(cause)))
                    }
                },
            }
        };
        let kind = match (self.operator, &self.expression) {
            (_, Some(expression)) => TestKind::Matches(expression, Latest::new()),
            ("<", _) => ordered(Ordering::is_lt)?,
            ("<=", _) => ordered(Ordering::is_le)?,
            (">", _) => ordered(Ordering::is_gt)?,
            (">=", _) => ordered(Ordering::is_ge)?,
            _ => TestKind::Equals(ExactDecimal::parse(value)),
        };
        Ok(Test { condition: self, kind, is_negated: self.operator.starts_with('!') })
    }

    fn bad_bound(&self, cause: Diagnostic) -> Error {
        Error::invalid(diagnostic!(
            "in `where`, {} needs a duration, a number or a time, not {}: {}",
            self.operator,
            quote(&self.value),
            cause
        ))
    }

    /// Tells of syntax from another language, which has ended up in the value.
    pub(crate) fn likely_mistake(&self) -> Option<Diagnostic> {
        let Self { field, operator, value, .. } = self;
        if self.is_quoted {
            return None;
        }
        if self.has_expression() {
            let bare = value.strip_prefix('/')?.strip_suffix('/')?;
            let meant = quote(&format!("{field}{operator}{bare}"));
            return (bare.starts_with('^') || bare.ends_with('$')).then(|| {
                diagnostic!(
                    "a regular expression has no slashes around it; set `where` to {}",
                    meant
                )
            });
        }
        let written = format!("{operator}{value}");
        let foreign = FOREIGN_OPERATORS.iter().find(|(foreign, _)| written.starts_with(foreign));
        let joins = |word| value.to_lowercase().contains(word) && value.contains(['=', '<', '>']);
        let unquoted = value.strip_prefix('\'').and_then(|it| it.strip_suffix('\''));
        Some(if let Some((foreign, ours)) = foreign {
            let meant = format!("{field}{ours}{}", &written[foreign.len()..]);
            diagnostic!("{} is not an operator; set `where` to {}", *foreign, quote(&meant))
        } else if [" and ", "&&"].into_iter().any(joins) {
            diagnostic!("a condition has one operator; repeat `where` for each that must hold")
        } else if [" or ", "||"].into_iter().any(joins) {
            diagnostic!("a condition has one operator; for alternatives, use =~ as in a=~^(x|y)$")
        } else if let Some(expression) = meant_expression(value) {
            let operator = if operator.starts_with('!') { "!~" } else { "=~" };
            let meant = quote(&format!("{field}{operator}{expression}"));
            diagnostic!("= and != take no wildcard, list or network; set `where` to {}", meant)
        } else {
            let meant = format!("{field}{operator}{}", unquoted?);
            diagnostic!("single quotes are part of a value; set `where` to {}", quote(&meant))
        })
    }

    pub(crate) fn value(&self) -> &str {
        &self.value
    }
}

/// The regular expression for a value such as `/api/*`, `200,404` or `10.0.0.0/8`.
fn meant_expression(value: &str) -> Option<String> {
    let is_status = |part: &str| part.len() == 3 && is_number(part);
    if value.len() > 3 && value.split([',', '|']).all(is_status) {
        return Some(format!("^({})$", value.replace(',', "|")));
    }
    let network = value.split_once('/').filter(|(base, _)| base.parse::<Ipv4Addr>().is_ok());
    let pattern = match network {
        Some((base, bits @ ("8" | "16" | "24"))) => {
            let octets = base.split('.').take(bits.parse::<usize>().ok()? / 8);
            octets.chain(["*"]).collect::<Vec<_>>().join(".")
        }
        _ if value.starts_with('*') != value.ends_with('*') && !value.contains(' ') => value.into(),
        _ => return None,
    };
    // A class needs no backslash, which a message would show doubled.
    let part = |character| match character {
        '*' => ".*".into(),
        '.' | '?' | '+' | '(' | ')' | '|' | '$' => format!("[{character}]"),
        _ => character.to_string(),
    };
    Some(format!("^{}$", pattern.chars().map(part).collect::<String>()))
}

impl Test<'_> {
    /// A missing value counts as empty text, and fails `<` and `>` alike.
    #[inline(always)]
    pub(crate) fn apply(
        &self,
        value: &Value<'_>,
        marks: Marks,
        times: &TimeReader<'_>,
    ) -> Result<Verdict, Error> {
        let text = value.checked()?.text().unwrap_or_default();
        let passes = match self.kind {
            // Text such as 007 is not 7, but JSON's 7.0 is.
            TestKind::Equals(Some(wanted)) if matches!(value, Value::Number(_)) => {
                ExactDecimal::parse(text).is_some_and(|it| it.compare(wanted).is_eq())
            }
            TestKind::Equals(_) => text == self.condition.value,
            TestKind::Matches(expression, ref latest) => latest
                .get_or(text, || expression::subject(text).map(|it| expression.is_match(it)))?,
            // Logs write a dash for no value.
            _ if matches!(text.trim_ascii(), "" | "-") => false,
            TestKind::Number(bound, accepts) => {
                return Ok(self.compare(text, value.marks(marks), bound, accepts));
            }
            TestKind::Time(bound, accepts) => {
                return Ok(match times.parse(text) {
                    Ok((time_ms, None)) => Verdict::Holds(accepts(time_ms.cmp(&bound))),
                    Ok((time_ms, Some(it))) => Verdict::Guessed(accepts(time_ms.cmp(&bound)), it),
                    Err(_) => Verdict::Unreadable,
                });
            }
        };
        Ok(Verdict::Holds(passes != self.is_negated))
    }

    fn compare(
        &self,
        text: &str,
        marks: Marks,
        bound: Quantity,
        accepts: fn(Ordering) -> bool,
    ) -> Verdict {
        let holds = |value: ExactDecimal| accepts(value.compare(bound.value));
        match Quantity::parse(text, marks) {
            Ok(quantity) if quantity.is_comparable_with(bound) => {
                Verdict::Holds(holds(quantity.value))
            }
            Err(NumberError::AmbiguousMark) if let Some(plain) = ExactDecimal::parse(text) => {
                Verdict::Guessed(holds(plain), Guess::DecimalPoint)
            }
            _ => Verdict::Unreadable,
        }
    }

    /// Why a value is unreadable. Only the first of an input needs this.
    #[cold]
    pub(crate) fn explain(
        &self,
        value: &Value<'_>,
        marks: Marks,
        times: &TimeReader<'_>,
    ) -> Diagnostic {
        let text = value.text().unwrap_or_default();
        if let (TestKind::Time(..), Err(error)) = (&self.kind, times.parse(text)) {
            return error.detail;
        }
        let parsed = Quantity::parse(text, value.marks(marks));
        diagnostic!("{} {}", quote(text), self.mismatch(text, parsed, times.style))
    }

    /// Why a value cannot be compared with a number, and what would help.
    #[cold]
    fn mismatch(
        &self,
        text: &str,
        parsed: Result<Quantity, NumberError>,
        style: &TimeStyle,
    ) -> Diagnostic {
        let Condition { field, operator, value, .. } = self.condition;
        match parsed {
            Ok(quantity) if quantity.is_duration => {
                let unit = text.rsplit(|it: char| it.is_ascii_digit()).next().map(str::trim);
                let unit = unit.filter(|it| it.ends_with(['s', 'm', 'h'])).unwrap_or("s");
                let meant = quote(&format!("{field}{operator}{value}{unit}"));
                let or_seconds = if unit == "s" { String::new() } else { format!(" or {value}s") };
                diagnostic!(
                    "is a duration; give the bound a unit too, as in {}{}",
                    meant,
                    or_seconds
                )
            }
            Ok(quantity) if quantity.is_sum && !quantity.value.has_decimals() => {
                "is a list; match its text with =~ instead".into()
            }
            Ok(_) => {
                "has no unit; write the bound without one too, in the unit of the values".into()
            }
            Err(NumberError::NotANumber) if time::parse(text, style).is_ok() => {
                "is a time; write the bound as one too, such as 2026-01-05T10:00:00Z".into()
            }
            Err(NumberError::NotANumber) => diagnostic!(
                "is not a number or a duration; match its text with = or =~, \
                 or take the number out with `pattern`"
            ),
            Err(error) => error.problem(),
        }
    }
}
