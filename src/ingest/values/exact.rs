//! Decimals of up to 38 digits, multiplied and compared without floats.

use std::cmp::Ordering;

use super::number::{all_digits, parse_exponent, parse_plain, power_of_ten, split_sign};

const MAX_DIGITS: u32 = 38;

/// `digits` times ten to the power `exponent`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ExactDecimal {
    digits: i128,
    exponent: i64,
}

impl ExactDecimal {
    pub(crate) const ONE: Self = Self { digits: 1, exponent: 0 };

    pub(crate) const fn new(digits: i64, exponent: i64) -> Self {
        Self { digits: digits as i128, exponent }
    }

    /// Reads `[sign]digits[.digits][e[sign]digits]`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        if let Some((digits, places)) = parse_plain(text) {
            return Some(Self::new(digits, -i64::from(places)));
        }
        let (negative, text) = split_sign(text);
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        if whole.len() + fraction.len() == 0 || !all_digits(whole) || !all_digits(fraction) {
            return None;
        }
        let (mut digits, mut exponent) = (0, parse_exponent(exponent)? - fraction.len() as i64);
        for digit in whole.bytes().chain(fraction.bytes()) {
            if digits < 10_i128.pow(MAX_DIGITS - 1) {
                digits = digits * 10 + i128::from(digit - b'0');
            } else {
                exponent += 1;
            }
        }
        Some(Self { digits: if negative { -digits } else { digits }, exponent })
    }

    pub(crate) fn is_positive(self) -> bool {
        self.digits > 0
    }

    pub(crate) fn is_one(self) -> bool {
        self.digits == 1 && self.exponent == 0
    }

    pub(crate) fn is_zero(self) -> bool {
        self.digits == 0
    }

    /// Whether it was written with a decimal mark, even if only zeros follow that.
    pub(crate) fn has_decimals(self) -> bool {
        self.exponent < 0
    }

    /// The nearest float, for statistics.
    #[inline]
    pub(crate) fn approximate(self) -> f64 {
        if let Some((digits, divisor)) = self.as_fraction() {
            return digits as f64 / divisor as f64;
        }
        self.digits as f64 * 10_f64.powi(self.exponent.clamp(-300, 250) as i32)
    }

    /// The digits and the power of ten that divides them, if both fit in 64 bits. Arithmetic in
    /// 128 bits is several times slower.
    #[inline(always)]
    fn as_fraction(self) -> Option<(i64, i64)> {
        let digits = i64::try_from(self.digits).ok().filter(|&digits| digits != i64::MIN)?;
        Some((digits, power_of_ten(u64::try_from(-self.exponent).ok()?)?))
    }

    /// Whether it was written with more than so many decimal places.
    pub(crate) fn has_more_places_than(self, places: u32) -> bool {
        -self.exponent > places.into()
    }

    /// The same number without the zeros that end its fraction.
    pub(crate) fn trimmed(mut self) -> Self {
        if self.digits == 0 {
            return Self::new(0, 0);
        }
        while self.exponent < 0 && self.digits % 10 == 0 {
            self = Self { digits: self.digits / 10, exponent: self.exponent + 1 };
        }
        self
    }

    /// The decimal places that a weight should keep of this number: those of a whole number, or of
    /// cents, thousandths, millionths or billionths. A long fraction keeps at least three digits.
    pub(crate) fn useful_places(self) -> u32 {
        let trimmed = self.trimmed();
        let places = match -trimmed.exponent {
            places @ ..=6 => places,
            places => (places - i64::from(trimmed.length()) + 3).max(3),
        };
        [0, 2, 3, 6].into_iter().find(|&usual| places <= i64::from(usual)).unwrap_or(9)
    }

    /// Returns `None` if the sum would have too many digits.
    pub(crate) fn plus(self, other: Self) -> Option<Self> {
        let exponent = self.exponent.min(other.exponent);
        let aligned = |it: Self| {
            it.digits.checked_mul(10_i128.checked_pow((it.exponent - exponent).try_into().ok()?)?)
        };
        let sum = Self { digits: aligned(self)?.checked_add(aligned(other)?)?, exponent };
        (sum.length() <= MAX_DIGITS).then_some(sum)
    }

    fn length(self) -> u32 {
        self.digits.unsigned_abs().checked_ilog10().map_or(0, |log| log + 1)
    }

    /// If the product would be too long, the longer factor loses its last digits.
    #[inline]
    pub(crate) fn times(mut self, mut other: Self) -> Self {
        let are_short = i64::try_from(self.digits).is_ok() && i64::try_from(other.digits).is_ok();
        while !are_short && self.length() + other.length() > MAX_DIGITS {
            let longer = if self.length() > other.length() { &mut self } else { &mut other };
            *longer = Self { digits: longer.digits / 10, exponent: longer.exponent + 1 };
        }
        Self { digits: self.digits * other.digits, exponent: self.exponent + other.exponent }
    }

    /// The nearest integer, with halves away from zero, and whether rounding changed the value.
    /// Returns `None` if its size exceeds 2^63 - 1.
    #[inline]
    pub(crate) fn round(self) -> Option<(i64, bool)> {
        match self.as_fraction() {
            Some((whole, 1)) => Some((whole, false)),
            Some((digits, divisor)) => {
                let (whole, rest) = (digits / divisor, digits % divisor);
                Some((whole + digits.signum() * i64::from(2 * rest.abs() >= divisor), rest != 0))
            }
            None => self.round_any(),
        }
    }

    fn round_any(self) -> Option<(i64, bool)> {
        let power = u32::try_from(self.exponent.unsigned_abs()).ok();
        let size = self.digits.unsigned_abs();
        let (size, differs) = match power.and_then(|power| 10_u128.checked_pow(power)) {
            _ if size == 0 => (0, false),
            power if self.exponent >= 0 => (size.checked_mul(power?)?, false),
            Some(power) => ((size + power / 2) / power, !size.is_multiple_of(power)),
            None => (0, true),
        };
        Some((i64::try_from(size).ok()? * self.digits.signum() as i64, differs))
    }

    pub(crate) fn compare(self, other: Self) -> Ordering {
        if self.exponent == other.exponent || self.digits.signum() * other.digits.signum() <= 0 {
            return self.digits.cmp(&other.digits);
        }
        let size = |it: Self| {
            let aligned = it.digits.unsigned_abs() * 10_u128.pow(MAX_DIGITS - it.length());
            (it.exponent + i64::from(it.length()), aligned)
        };
        let order = size(self).cmp(&size(other));
        if self.digits < 0 { order.reverse() } else { order }
    }
}
