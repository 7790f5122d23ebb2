//! Parses decimal numbers exactly: no value passes through a float.

use crate::ingest::diagnostics::{Error, diagnostic, quote};

/// The mark before a fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DecimalMark {
    Point,
    Comma,
}

/// A number times a power of ten, truncated to an integer.
pub(crate) struct Scaled {
    /// Rounded toward zero. `None` when its size is past 2^63 - 1.
    pub(crate) value: Option<i64>,
    pub(crate) has_fraction: bool,
}

/// Reads `[sign]digits[.digits][e[sign]digits]` and multiplies it by `10^power`.
pub(crate) fn scale(text: &str, power: i64) -> Option<Scaled> {
    let (negative, text) = split_sign(text);
    let (mantissa, exponent) = match text.bytes().position(|byte| byte | 0x20 == b'e') {
        Some(at) => (&text[..at], parse_exponent(&text[at + 1..])?),
        None => (text, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() || !all_digits(whole) || !all_digits(fraction) {
        return None;
    }
    let mut places_left = whole.len() as i64 + exponent + power;
    let (mut value, mut has_fraction) = (Some(0_i64), false);
    for digit in whole.bytes().chain(fraction.bytes()).map(|byte| i64::from(byte - b'0')) {
        if places_left > 0 {
            value = value.and_then(|value| value.checked_mul(10)?.checked_add(digit));
        } else {
            has_fraction |= digit != 0;
        }
        places_left -= 1;
    }
    // Nineteen more zeros overflow everything but zero.
    for _ in 0..places_left.min(19) {
        value = value.and_then(|value| value.checked_mul(10));
    }
    Some(Scaled { value: value.map(|value| if negative { -value } else { value }), has_fraction })
}

pub(crate) fn split_sign(text: &str) -> (bool, &str) {
    match text.strip_prefix(['-', '\u{2212}']) {
        Some(rest) => (true, rest),
        None => (false, text.strip_prefix('+').unwrap_or(text)),
    }
}

pub(crate) fn all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

pub(crate) fn parse_exponent(text: &str) -> Option<i64> {
    let (negative, digits) = split_sign(text);
    if digits.is_empty() || !all_digits(digits) {
        return None;
    }
    // No input has this many digits, so a larger exponent would change nothing.
    let size = digits.parse().unwrap_or(i64::MAX).min(1 << 48);
    Some(if negative { -size } else { size })
}

/// Parses the common case: an optional minus and at most 18 digits.
#[inline(always)]
pub(crate) fn parse_short(text: &str) -> Option<i64> {
    let digits = text.strip_prefix('-').unwrap_or(text);
    if !(1..=18).contains(&digits.len()) {
        return None;
    }
    let value = digits.bytes().try_fold(0, |value: i64, byte| {
        byte.is_ascii_digit().then(|| value * 10 + i64::from(byte - b'0'))
    })?;
    Some(if digits.len() < text.len() { -value } else { value })
}

/// Parses a weight that is a JSON number.
#[inline(always)]
pub(crate) fn parse_weight(text: &str) -> Result<i64, Error> {
    parse_short(text).map_or_else(|| whole(text, text), Ok)
}

fn whole(number: &str, as_written: &str) -> Result<i64, Error> {
    let problem = match scale(number, 0) {
        Some(Scaled { value: Some(value), has_fraction: false }) => return Ok(value),
        Some(Scaled { value: None, .. }) => "is past the limit of 2^63 - 1; use a larger unit",
        Some(_) => {
            "is not a whole number; use a smaller unit, such as cents: set `weight_scale` to 100"
        }
        None => "is not a number; write a whole number, such as 3",
    };
    Err(Error::invalid(diagnostic!("weight {} {}", quote(as_written), diagnostic!(problem))))
}

/// Parses a weight as people and spreadsheets write it: `+3`, `3,0`, `1,234.00`, `1 234`.
#[inline]
pub(crate) fn parse_written(text: &str, decimal: Option<DecimalMark>) -> Result<i64, Error> {
    if let Some(value) = parse_short(text) {
        return Ok(value);
    }
    whole(&without_marks(text, decimal)?, text.trim())
}

/// Rewrites a number with thousands marks or a decimal comma in plain form. The result is empty if
/// the marks do not fit a number.
pub(crate) fn without_marks(text: &str, decimal: Option<DecimalMark>) -> Result<String, Error> {
    let text = text.trim();
    let reading = |mark| without_groups(text, mark);
    let number = match decimal {
        Some(mark) => reading(mark),
        None => match (reading(DecimalMark::Point), reading(DecimalMark::Comma)) {
            (Some(point), Some(comma)) if point != comma => {
                return Err(Error::invalid(diagnostic!(
                    "weight {} could hold a decimal mark or a thousands mark; \
                     set `decimal` to point or comma",
                    quote(text)
                )));
            }
            (point, comma) => point.or(comma),
        },
    };
    Ok(number.unwrap_or_default())
}

/// `text` with a decimal point and no thousands marks, if its groups are of three digits.
fn without_groups(text: &str, decimal: DecimalMark) -> Option<String> {
    const MAX_BYTES: usize = 128;
    let (mark, other) = if decimal == DecimalMark::Point { ('.', ',') } else { (',', '.') };
    let (negative, unsigned) = split_sign(text);
    let (integer, fraction) = unsigned.split_once(mark).unwrap_or((unsigned, ""));
    let group_marks = [other, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'];
    let mut groups = integer.split(group_marks);
    let first = groups.next()?;
    let is_grouped = first.len() < integer.len();
    let starts_well = !is_grouped || (matches!(first.len(), 1..=3) && !first.starts_with('0'));
    let groups_well = groups.all(|group| group.len() == 3 && all_digits(group));
    if text.len() > MAX_BYTES || !starts_well || !groups_well || fraction.contains([mark, other]) {
        return None;
    }
    let (sign, digits) = (if negative { "-" } else { "+" }, integer.replace(group_marks, ""));
    Some(format!("{sign}{digits}{}{fraction}", if fraction.is_empty() { "" } else { "." }))
}
