//! Reads a number in any of its spellings, for a weight and for a condition alike.

use jiff::SignedDuration;

use super::exact::ExactDecimal;
use super::number::{DecimalMark, parse_plain, parse_short, without_groups};
use crate::ingest::diagnostics::{Diagnostic, Error, diagnostic, quote};

/// No spelling is longer, apart from a number that has only digits and a point.
const MAX_BYTES: usize = 256;

/// The units of a duration, each with its seconds. A unit comes before any that it ends with.
const UNITS: [(&str, ExactDecimal); 9] = [
    ("ns", ExactDecimal::new(1, -9)),
    ("us", ExactDecimal::new(1, -6)),
    ("\u{b5}s", ExactDecimal::new(1, -6)),
    ("\u{3bc}s", ExactDecimal::new(1, -6)),
    ("ms", ExactDecimal::new(1, -3)),
    ("s", ExactDecimal::ONE),
    ("m", ExactDecimal::new(60, 0)),
    ("h", ExactDecimal::new(3600, 0)),
    ("d", ExactDecimal::new(86_400, 0)),
];

#[derive(Debug, Clone, Copy)]
pub(crate) struct Quantity {
    /// A duration is in seconds.
    pub(crate) value: ExactDecimal,
    pub(crate) is_duration: bool,
    /// Whether it is the sum of a list, which nginx writes if a request went to several servers.
    pub(crate) is_sum: bool,
}

/// How to tell a decimal mark from a thousands mark.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Marks {
    Given(DecimalMark),
    /// `1.500` has a fraction, as it does in logs, but `1,500` is ambiguous.
    PointIfPlain,
    /// Both of those are ambiguous.
    Unknown,
}

impl Marks {
    fn prefers_point(self) -> bool {
        matches!(self, Self::Given(DecimalMark::Point) | Self::PointIfPlain)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NumberError {
    NotANumber,
    AmbiguousMark,
}

impl NumberError {
    /// The words that follow the value in a message.
    #[cold]
    pub(crate) fn problem(self) -> Diagnostic {
        match self {
            Self::NotANumber => "is not a number or a duration".into(),
            Self::AmbiguousMark => diagnostic!(
                "could hold a decimal mark or a thousands mark; set `decimal` to {}",
                Diagnostic::advice("decimal", "point or comma")
            ),
        }
    }

    #[cold]
    pub(crate) fn of_weight(self, text: &str) -> Error {
        Error::invalid(diagnostic!("weight {} {}", quote(text), self.problem()))
    }
}

impl From<ExactDecimal> for Quantity {
    fn from(value: ExactDecimal) -> Self {
        Self { value, is_duration: false, is_sum: false }
    }
}

impl Quantity {
    /// Reads `3`, `1,234.50`, `18ms`, `2m3s` or `0.004, 0.900`.
    #[inline]
    pub(crate) fn parse(text: &str, marks: Marks) -> Result<Self, NumberError> {
        match parse_plain(text) {
            Some((digits, places)) if marks.prefers_point() || !text.as_bytes().contains(&b'.') => {
                Ok(ExactDecimal::new(digits, -i64::from(places)).into())
            }
            _ => Self::parse_other(text.trim(), marks),
        }
    }

    fn parse_other(text: &str, marks: Marks) -> Result<Self, NumberError> {
        if let Some(whole) = parse_short(text) {
            return Ok(ExactDecimal::new(whole, 0).into());
        }
        // Only an ISO 8601 duration starts with a letter, and each spelling is slow to fail.
        if text.starts_with(|it: char| it.is_ascii_alphabetic() && !matches!(it, 'P' | 'p')) {
            return Err(NumberError::NotANumber);
        }
        match number(text, marks) {
            Err(NumberError::NotANumber) if text.len() <= MAX_BYTES => {}
            number => return number.map(Self::from),
        }
        if text.contains(", ") || text.contains(" : ") {
            return sum(text).map(|value| Self { value, is_duration: false, is_sum: true });
        }
        duration(text, marks).map(|value| Self { value, is_duration: true, is_sum: false })
    }

    /// A duration and a bare number cannot be compared, unless one is 0. Neither can a list of
    /// whole numbers, since it more likely holds statuses than amounts.
    #[inline]
    pub(crate) fn is_comparable_with(self, bound: Self) -> bool {
        let is_zero = self.value.is_zero() || bound.value.is_zero();
        (self.is_duration == bound.is_duration || is_zero)
            && (!self.is_sum || self.value.has_decimals())
    }
}

/// Reads a weight that has no scale, and so must be a whole number.
#[inline(always)]
pub(crate) fn whole_weight(text: &str, mark: DecimalMark) -> Result<i64, Error> {
    parse_short(text).map_or_else(|| other_whole_weight(text.trim(), mark), Ok)
}

fn other_whole_weight(text: &str, mark: DecimalMark) -> Result<i64, Error> {
    let value = Quantity::parse(text, Marks::Given(mark)).map_err(|it| it.of_weight(text))?.value;
    match value.round() {
        Some((whole, false)) => Ok(whole),
        Some(_) => Err(Error::invalid(format!(
            "weight {} is not a whole number; use a smaller unit, such as cents",
            quote(text)
        ))),
        None => Err(not_whole(&quote(text), None)),
    }
}

/// The error for a weight that has a fraction or, if `value` is `None`, that is too large.
#[cold]
pub(crate) fn not_whole(shown: &str, value: Option<ExactDecimal>) -> Error {
    Error::invalid(match value {
        Some(value) => diagnostic!(
            "weight {} is not a whole number; to count in a smaller unit, set `weight_scale` to {}",
            shown,
            Diagnostic::advice("weight_scale", 10_u64.pow(value.useful_places()))
        ),
        None => diagnostic!("weight {} is past the limit of 2^63 - 1; use a larger unit", shown),
    })
}

fn number(text: &str, marks: Marks) -> Result<ExactDecimal, NumberError> {
    let reading = |mark| ExactDecimal::parse(&without_groups(text, mark)?);
    if marks.prefers_point()
        && let Some(plain) = ExactDecimal::parse(text)
    {
        return Ok(plain);
    }
    let number = match marks {
        Marks::Given(mark) => reading(mark),
        _ => match (reading(DecimalMark::Point), reading(DecimalMark::Comma)) {
            (Some(point), Some(comma)) if point.compare(comma).is_ne() => {
                return Err(NumberError::AmbiguousMark);
            }
            (point, comma) => point.or(comma),
        },
    };
    number.ok_or(NumberError::NotANumber)
}

/// nginx writes a dash for a server that did not answer.
fn sum(list: &str) -> Result<ExactDecimal, NumberError> {
    let mut parts = list.split(" : ").flat_map(|it| it.split(", ")).filter(|&part| part != "-");
    let add = |sum: ExactDecimal, part| sum.plus(ExactDecimal::parse(part)?);
    parts.try_fold(ExactDecimal::new(0, 0), add).ok_or(NumberError::NotANumber)
}

fn duration(text: &str, marks: Marks) -> Result<ExactDecimal, NumberError> {
    // Programs write durations, so a point in one is a decimal point.
    let marks = if let Marks::Unknown = marks { Marks::PointIfPlain } else { marks };
    let with_unit =
        UNITS.iter().find_map(|(unit, seconds)| Some((text.strip_suffix(unit)?, seconds)));
    match with_unit.map(|(amount, seconds)| (number(amount.trim_end(), marks), seconds)) {
        Some((Ok(amount), &seconds)) => return Ok(amount.times(seconds)),
        Some((Err(NumberError::AmbiguousMark), _)) => return Err(NumberError::AmbiguousMark),
        _ => {}
    }
    // jiff would take a thousands mark for a decimal comma, and "ago" for a minus.
    let is_plain = !text.contains(',') && !text.ends_with("ago");
    let parsed = text.parse::<SignedDuration>().ok().filter(|_| is_plain);
    let nanos = parsed.and_then(|it| i64::try_from(it.as_nanos()).ok());
    nanos.map(|nanos| ExactDecimal::new(nanos, -9).trimmed()).ok_or(NumberError::NotANumber)
}
