//! A time zone's offset from UTC.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::sketch::error::Error;

/// An offset from UTC, written like `+08:00` or `-03:30`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Offset {
    minutes: i16,
}

impl Offset {
    pub(crate) fn ms(self) -> i64 {
        i64::from(self.minutes) * 60_000
    }
}

impl FromStr for Offset {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let number = |tens: u8, ones: u8| i16::from(tens - b'0') * 10 + i16::from(ones - b'0');
        match *text.as_bytes() {
            [
                sign @ (b'+' | b'-'),
                a @ b'0'..=b'2',
                b @ b'0'..=b'9',
                b':',
                c @ b'0'..=b'5',
                d @ b'0'..=b'9',
            ] if number(a, b) < 24 => {
                let minutes = number(a, b) * 60 + number(c, d);
                Ok(Self { minutes: if sign == b'-' { -minutes } else { minutes } })
            }
            _ => Err(Error::spec("a window's offset is written like +08:00 or -03:30")),
        }
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, minutes) = (if self.minutes < 0 { '-' } else { '+' }, self.minutes.abs());
        write!(formatter, "{sign}{:02}:{:02}", minutes / 60, minutes % 60)
    }
}

impl TryFrom<String> for Offset {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<Offset> for String {
    fn from(offset: Offset) -> Self {
        offset.to_string()
    }
}
