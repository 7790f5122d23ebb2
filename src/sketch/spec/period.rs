//! Durations as people write them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::sketch::error::Error;

pub(crate) const DAY_MS: i64 = 86_400_000;
const MAX_MS: i64 = 3650 * DAY_MS;
const MAX_TEXT_BYTES: usize = 32;
const UNITS: [(&str, i64); 6] =
    [("w", 7 * DAY_MS), ("d", DAY_MS), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// Reads `500ms`, `30s`, `5m`, `1h30m`, `7d`, `2w` or bare seconds, from 1 ms to ten years.
///
/// ```
/// assert_eq!(topkd::sketch::parse_duration_ms("1h30m"), Ok(5_400_000));
/// ```
pub fn parse_duration_ms(text: &str) -> Result<i64, Error> {
    let ms = (text.len() <= MAX_TEXT_BYTES).then(|| sum_of_terms(text)).flatten();
    ms.filter(|ms| (1..=MAX_MS).contains(ms)).ok_or_else(|| {
        let shown: String = text.chars().take(MAX_TEXT_BYTES).collect();
        Error::spec(format!(
            "{shown:?} is not a duration from 1ms to 3650d; \
             write whole numbers with units, such as 500ms, 30s, 5m, 1h30m or 7d"
        ))
    })
}

fn sum_of_terms(mut text: &str) -> Option<i64> {
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return text.parse::<i64>().ok()?.checked_mul(1000);
    }
    let mut sum = 0i64;
    while !text.is_empty() {
        let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        let unit_end = rest.find(|c: char| c.is_ascii_digit()).unwrap_or(rest.len());
        let (_, unit_ms) = UNITS.iter().find(|(name, _)| *name == &rest[..unit_end])?;
        sum = sum.checked_add(number.parse::<i64>().ok()?.checked_mul(*unit_ms)?)?;
        text = &rest[unit_end..];
    }
    Some(sum)
}

/// A duration in a spec. It keeps its spelling, but `60s` equals `1m`.
#[derive(Debug, Clone)]
pub struct Period {
    text: Box<str>,
    ms: i64,
}

impl Period {
    /// Its length in milliseconds.
    pub fn ms(&self) -> i64 {
        self.ms
    }

    /// The duration, spelled in the largest unit up to days that divides it.
    pub(crate) fn from_ms(ms: i64) -> Self {
        let (name, unit) = UNITS[1..].iter().find(|(_, unit)| ms % unit == 0).unwrap_or(&("ms", 1));
        Self { text: format!("{}{name}", ms / unit).into(), ms }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.text.len()
    }
}

impl PartialEq for Period {
    fn eq(&self, other: &Self) -> bool {
        self.ms == other.ms
    }
}

impl FromStr for Period {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Ok(Self { ms: parse_duration_ms(text)?, text: text.into() })
    }
}

impl fmt::Display for Period {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

impl Serialize for Period {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct TextOrSeconds;

        impl de::Visitor<'_> for TextOrSeconds {
            type Value = Period;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("a duration such as \"5m\", or whole seconds")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Period, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_u64<E: de::Error>(self, seconds: u64) -> Result<Period, E> {
                self.visit_str(&format!("{seconds}s"))
            }

            fn visit_i64<E: de::Error>(self, seconds: i64) -> Result<Period, E> {
                self.visit_str(&format!("{seconds}s"))
            }
        }

        deserializer.deserialize_any(TextOrSeconds)
    }
}

#[cfg(feature = "server")]
impl utoipa::PartialSchema for Period {
    fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
        use utoipa::openapi::schema::{ObjectBuilder, OneOfBuilder, Schema, Type};

        let text = ObjectBuilder::new()
            .schema_type(Type::String)
            .pattern(Some("^([0-9]+|([0-9]+(ms|s|m|h|d|w))+)$"))
            .max_length(Some(MAX_TEXT_BYTES))
            .examples(["5m"]);
        let seconds = ObjectBuilder::new()
            .schema_type(Type::Integer)
            .minimum(Some(1))
            .maximum(Some(MAX_MS / 1000));
        let about = "A duration from 1ms to 3650d, such as `1h30m`, or whole seconds.";
        let either = OneOfBuilder::new().item(text).item(seconds).description(Some(about));
        Schema::OneOf(either.build()).into()
    }
}

#[cfg(feature = "server")]
impl utoipa::ToSchema for Period {}
