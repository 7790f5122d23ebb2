//! Parses a query string. A parameter that the route does not take is an error.

use std::fmt::Display;
use std::str::FromStr;

use serde::de::{DeserializeOwned, IntoDeserializer};

use crate::error::{Code, Error, Result};
use crate::ingest::{Options, quote};

/// The pairs that no parameter has claimed yet.
#[derive(Debug, Default)]
pub(crate) struct Pairs(pub(crate) Vec<(String, String)>);

/// Rejects bytes that are not UTF-8. A lenient decoder would replace them, and so name another item.
pub(crate) fn unescape(text: &str) -> Option<std::borrow::Cow<'_, str>> {
    percent_encoding::percent_decode_str(text).decode_utf8().ok()
}

impl Pairs {
    pub(crate) fn read<P: Parameters>(query: Option<&str>) -> Result<P> {
        let decode = |text: &str| match unescape(&text.replace('+', " ")) {
            Some(text) => Ok(text.into_owned()),
            None => Err(Code::InvalidParameter
                .because(format!("{} is not percent-encoded UTF-8", quote(text)))),
        };
        let pairs = query.unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let mut pairs = Self(
            pairs.map(|(key, value)| Ok((decode(key)?, decode(value)?))).collect::<Result<_>>()?,
        );
        let parameters = P::take(&mut pairs)?;
        pairs.0.first().map_or(Ok(parameters), |(key, _)| Err(unknown_parameter(key)))
    }

    /// Sets each parameter as an input option.
    pub(crate) fn apply_to(&self, options: &mut Options) -> Result<()> {
        for (key, value) in &self.0 {
            match options.set(key, value) {
                Ok(true) => {}
                Ok(false) => return Err(unknown_parameter(key)),
                Err(error) => return Err(Code::InvalidParameter.because(error.detail)),
            }
        }
        options.records.check().map_err(|error| Code::InvalidParameter.because(error.detail))
    }

    pub(crate) fn all(&mut self, key: &str) -> Vec<String> {
        self.0.extract_if(.., |(other, _)| other == key).map(|(_, value)| value).collect()
    }

    pub(crate) fn parse_with<T, E: Display>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        let invalid = |cause: String| {
            Code::InvalidParameter.because(format!("query parameter {key} {cause}"))
        };
        match &self.all(key)[..] {
            [] => Ok(None),
            [text] => parse(text)
                .map(Some)
                .map_err(|error| invalid(format!("cannot be {}: {error}", quote(text)))),
            _ => Err(invalid("may be given only once".into())),
        }
    }

    pub(crate) fn one<T: FromStr>(&mut self, key: &str, expected: &str) -> Result<Option<T>> {
        self.parse_with(key, |text| text.parse().map_err(|_| format!("give {expected}")))
    }

    pub(crate) fn count<T: FromStr>(&mut self, key: &str) -> Result<Option<T>> {
        self.one(key, "a whole number from 1 to 2^64 - 1")
    }

    pub(crate) fn choice<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>> {
        self.parse_with(key, |text| -> Result<T, serde::de::value::Error> {
            T::deserialize(text.into_deserializer())
        })
    }
}

pub(crate) fn unknown_parameter(key: &str) -> Error {
    Code::InvalidParameter.because(format!(
        "this route has no query parameter {}; /openapi.json lists those that it has",
        quote(key)
    ))
}

pub(crate) trait Parameters: Sized + Send + 'static {
    fn take(pairs: &mut Pairs) -> Result<Self>;
}

impl Parameters for () {
    fn take(_: &mut Pairs) -> Result<Self> {
        Ok(())
    }
}

impl<A: Parameters, B: Parameters> Parameters for (A, B) {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok((A::take(pairs)?, B::take(pairs)?))
    }
}

/// Takes every parameter, for the routes whose parameters are input options.
impl Parameters for Pairs {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(std::mem::take(pairs))
    }
}
