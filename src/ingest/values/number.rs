//! Parses decimal numbers exactly: no value passes through a float.

/// The mark before a fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DecimalMark {
    Point,
    Comma,
}

/// Reads `[sign]digits[.digits][e[sign]digits]`, multiplies it by `10^power`, and rounds it toward
/// zero. A result that does not fit becomes the largest that does.
pub(crate) fn scale(text: &str, power: i64) -> Option<i64> {
    let Some((digits, places)) = parse_plain(text) else { return scale_any(text, power) };
    let shift = power - i64::from(places);
    match power_of_ten(shift.unsigned_abs()) {
        Some(factor) if shift >= 0 => Some(digits.saturating_mul(factor)),
        Some(divisor) => Some(digits / divisor),
        None => scale_any(text, power),
    }
}

fn scale_any(text: &str, power: i64) -> Option<i64> {
    let (negative, text) = split_sign(text);
    // This rules out a date at its first mark.
    if !matches!(text.bytes().find(|it| !it.is_ascii_digit()), None | Some(b'.' | b'e' | b'E')) {
        return None;
    }
    let (mantissa, exponent) = match text.bytes().position(|byte| byte | 0x20 == b'e') {
        Some(at) => (&text[..at], parse_exponent(&text[at + 1..])?),
        None => (text, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    if whole.is_empty() || !all_digits(whole) || !all_digits(fraction) {
        return None;
    }
    let places = whole.len() as i64 + exponent + power;
    let mut value = 0_i64;
    for digit in whole.bytes().chain(fraction.bytes()).take(places.max(0) as usize) {
        value = value.saturating_mul(10).saturating_add(i64::from(digit - b'0'));
    }
    // Nineteen more zeros overflow everything but zero.
    for _ in 0..(places - (whole.len() + fraction.len()) as i64).min(19) {
        value = value.saturating_mul(10);
    }
    Some(if negative { -value } else { value })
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

/// Returns `None` for a power that does not fit.
#[inline(always)]
pub(super) fn power_of_ten(exponent: u64) -> Option<i64> {
    const POWERS: [i64; 19] = {
        let (mut powers, mut at) = ([1; 19], 1);
        while at < powers.len() {
            powers[at] = 10 * powers[at - 1];
            at += 1;
        }
        powers
    };
    POWERS.get(usize::try_from(exponent).ok()?).copied()
}

/// Parses up to 18 bytes of `digits[.digits]`, to all its digits and the number after the point.
#[inline(always)]
pub(super) fn parse_plain(text: &str) -> Option<(i64, u32)> {
    if !(1..=18).contains(&text.len()) {
        return None;
    }
    let (mut digits, mut point) = (0, None);
    for (at, byte) in text.bytes().enumerate() {
        match byte {
            b'0'..=b'9' => digits = digits * 10 + i64::from(byte - b'0'),
            b'.' if at > 0 && point.is_none() => point = Some(at),
            _ => return None,
        }
    }
    Some((digits, point.map_or(0, |at| text.len() - at - 1) as u32))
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

/// `text` with a decimal point and no thousands marks, if its groups are of three digits.
pub(super) fn without_groups(text: &str, decimal: DecimalMark) -> Option<String> {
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
