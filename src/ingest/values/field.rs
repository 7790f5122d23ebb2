//! The fields that are wanted from a record, and the values that a format finds for them.

use std::borrow::Cow;

use super::number::DecimalMark;
use super::quantity::Marks;
use crate::ingest::diagnostics::{Diagnostic, Error, Guess, Reason, diagnostic, listed, quote};

/// The most fields that are read from a record, so that a set of them fits in a `u64`.
pub(crate) const MAX_FIELDS: usize = 64;
const MAX_FIELD_NAME_BYTES: usize = 256;

/// Replaces a byte that is not text, so that only the field that holds it is invalid. Unicode
/// reserves this code point for such use inside a program.
pub(crate) const BAD_BYTE: &str = "\u{ffff}";

/// The field that holds a whole line of a text log.
pub(crate) const LINE: &str = "line";

#[derive(Debug, Clone, Default)]
pub(crate) enum Value<'a> {
    #[default]
    Missing,
    Text(Cow<'a, str>),
    /// A number whose point is always a decimal point.
    Number(&'a str),
    /// Text that a guess gave to this field. For [`Guess::FirstWord`], it holds every word.
    Guessed(&'a str, Guess),
    /// A value that cannot be read. The error is reported only if the value is needed.
    Invalid(Box<Error>),
}

impl<'a> From<Option<&'a str>> for Value<'a> {
    fn from(text: Option<&'a str>) -> Self {
        text.map_or(Self::Missing, |text| Self::Text(text.into()))
    }
}

impl Value<'_> {
    #[inline(always)]
    pub(crate) fn text(&self) -> Option<&str> {
        match self {
            Self::Missing | Self::Invalid(_) => None,
            Self::Text(text) => Some(text),
            Self::Guessed(words, Guess::FirstWord) => Some(first_word(words)),
            Self::Number(text) | Self::Guessed(text, _) => Some(text),
        }
    }

    #[inline(always)]
    pub(crate) fn checked(&self) -> Result<&Self, Error> {
        match self {
            Self::Invalid(error) => Err(Error::clone(error)),
            _ => Ok(self),
        }
    }

    /// How to read it as a number, in an input whose text has these `marks`.
    #[inline]
    pub(crate) fn marks(&self, marks: Marks) -> Marks {
        if let Self::Number(_) = self { Marks::Given(DecimalMark::Point) } else { marks }
    }

    /// The text of a weight, time or op, unless it is blank.
    #[inline(always)]
    pub(crate) fn filled(&self) -> Result<Option<&str>, Error> {
        let Some(text) = self.checked()?.text() else { return Ok(None) };
        let is_bare = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_graphic);
        if is_bare(text.as_bytes().first()) && is_bare(text.as_bytes().last()) {
            return Ok(Some(text));
        }
        Ok(Some(text.trim()).filter(|text| !text.is_empty()))
    }
}

#[cold]
fn first_word(words: &str) -> &str {
    words.split([' ', '\t']).next().unwrap_or_default()
}

/// A field that a format must look for. The format stores its value at the field's own index.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Field<'a> {
    pub(crate) name: &'a str,
    /// The option that named this field, or that would replace it if it is a default.
    pub(crate) option: &'static str,
    /// Whether the caller named it. Otherwise it is a default, which a record may well lack.
    pub(crate) is_named: bool,
    /// Whether a header must have the column.
    pub(crate) is_required: bool,
}

impl<'a> Field<'a> {
    pub(crate) const fn required(name: &'a str, option: &'static str) -> Self {
        Self { name, option, is_named: true, is_required: true }
    }

    /// The error for a record that lacks this field.
    #[cold]
    pub(crate) fn missing(&self) -> Error {
        let detail = format!("the record has no value for {}", quote(self.name));
        Error::of_record(Reason::Missing, detail)
    }

    /// The error for an input that lacks this field. `lacks` is like "the header has no column".
    #[cold]
    pub(crate) fn not_among(&self, lacks: &str, known: &[impl AsRef<str>]) -> Error {
        let problem = format!("{lacks} {}", quote(self.name));
        let option = Diagnostic::Option(self.option);
        Error::invalid(diagnostic!("{}; set {} to one of {}", problem, option, listed(known)))
    }
}

/// Checks the name of a field that `option` gives.
pub(crate) fn field_name(option: &'static str, name: &str) -> Result<String, Error> {
    if name.trim().is_empty() || name.len() > MAX_FIELD_NAME_BYTES {
        let problem = format!("must name a field in 1 to {MAX_FIELD_NAME_BYTES} bytes");
        return Err(Error::of_option(option, problem));
    }
    Ok(name.to_owned())
}

#[cold]
pub(crate) fn repeated_key(key: &str) -> Error {
    let detail = format!("the key {} appears twice in one entry; keep one", quote(key));
    Error::of_record(Reason::Malformed, detail)
}
