//! Query strings. Each route's parameters are a type, which also documents them;
//! whatever a route does not take is refused.

use std::fmt::Display;
use std::str::FromStr;

use serde::de::{DeserializeOwned, IntoDeserializer};
use utoipa::IntoParams;

use crate::error::{Code, Error, Result};
use crate::ingest::{self, quote};
use crate::registry::Piece;
use crate::service::{DEFAULT_K, DEFAULT_PAGE, Selection, threshold};
use crate::sketch::{self, Mode, Period, Question, Range, Rank, Trend};

/// The pairs that no parameter has claimed yet.
#[derive(Debug, Default)]
pub(super) struct Pairs(pub(super) Vec<(String, String)>);

/// Refuses bytes that are not UTF-8, where a lenient decoder would ask about another item.
pub(super) fn unescape(text: &str) -> Option<std::borrow::Cow<'_, str>> {
    percent_encoding::percent_decode_str(text).decode_utf8().ok()
}

impl Pairs {
    pub(super) fn read<P: Parameters>(query: Option<&str>) -> Result<P> {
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
        pairs.0.first().map_or(Ok(parameters), |(key, _)| Err(unknown(key)))
    }

    fn all(&mut self, key: &str) -> Vec<String> {
        self.0.extract_if(.., |(other, _)| other == key).map(|(_, value)| value).collect()
    }

    fn with<T, E: Display>(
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

    fn one<T: FromStr>(&mut self, key: &str, expected: &str) -> Result<Option<T>> {
        self.with(key, |text| text.parse().map_err(|_| format!("give {expected}")))
    }

    fn count<T: FromStr>(&mut self, key: &str) -> Result<Option<T>> {
        self.one(key, "a whole number from 1 to 2^64 - 1")
    }

    fn choice<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>> {
        self.with(key, |text| -> Result<T, serde::de::value::Error> {
            T::deserialize(text.into_deserializer())
        })
    }
}

pub(super) fn unknown(key: &str) -> Error {
    Code::InvalidParameter.because(format!(
        "this route has no query parameter {}; /openapi.json lists those that it has",
        quote(key)
    ))
}

pub(super) trait Parameters: Sized + Send + 'static {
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

/// Takes everything, for the decoder to judge.
impl Parameters for Pairs {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(std::mem::take(pairs))
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct When {
    /// The latest stretch of a window, such as `5m`.
    #[param(value_type = Option<String>)]
    last: Option<i64>,
    /// The start of a range in a window, inclusive: RFC 3339 or Unix seconds.
    #[param(value_type = Option<String>)]
    from: Option<i64>,
    /// Its end, exclusive.
    #[param(value_type = Option<String>)]
    to: Option<i64>,
}

impl Parameters for When {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self {
            last: pairs.with("last", sketch::parse_duration_ms)?,
            from: pairs.with("from", ingest::parse_time_ms)?,
            to: pairs.with("to", ingest::parse_time_ms)?,
        })
    }
}

impl From<When> for Range {
    fn from(when: When) -> Self {
        Self { last_ms: when.last, from_ms: when.from, to_ms: when.to }
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Across {
    /// A sketch to add to the answer; repeat it for more.
    #[param(required = false)]
    sketch: Vec<String>,
    /// In place of `sketch`: every sketch whose name starts with this.
    #[param(required = false)]
    prefix: Vec<String>,
}

impl Parameters for Across {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { sketch: pairs.all("sketch"), prefix: pairs.all("prefix") })
    }
}

impl From<Across> for Selection {
    fn from(across: Across) -> Self {
        Self { names: across.sketch, prefixes: across.prefix }
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Rows {
    /// How many items to list.
    #[param(required = false, default = 10, minimum = 1, example = 10)]
    pub(super) k: usize,
}

impl Parameters for Rows {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { k: pairs.count("k")?.unwrap_or(DEFAULT_K) })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Order {
    /// The column to rank by.
    #[param(required = false, inline)]
    rank: Rank,
}

impl Parameters for Order {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { rank: pairs.choice("rank")?.unwrap_or(Rank::Count) })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Towards {
    /// Whether to list rises or falls.
    #[param(required = false, inline)]
    pub(super) direction: Trend,
}

impl Parameters for Towards {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { direction: pairs.choice("direction")?.unwrap_or_default() })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Lines {
    /// An item to follow; repeat it for more.
    #[param(required = false)]
    pub(super) item: Vec<String>,
    /// In place of `item`: follow this many top items of the whole range. Default 10.
    #[param(minimum = 1, maximum = 1000)]
    pub(super) k: Option<usize>,
    /// The time that one point covers: the window's step, or a multiple of it.
    #[param(value_type = Option<String>)]
    pub(super) step: Option<Period>,
}

impl Parameters for Lines {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self {
            item: pairs.all("item"),
            k: pairs.count("k")?,
            step: pairs.with("step", str::parse)?,
        })
    }
}

impl TryFrom<(Rows, Order)> for Question {
    type Error = Error;

    fn try_from((Rows { k }, Order { rank }): (Rows, Order)) -> Result<Self> {
        Ok(Self::TopK { k, rank })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Items {
    /// An item to count; repeat it for more.
    #[param(min_items = 1, example = json!(["/home"]))]
    item: Vec<String>,
}

impl Parameters for Items {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { item: pairs.all("item") })
    }
}

impl TryFrom<Items> for Question {
    type Error = Error;

    fn try_from(Items { item: items }: Items) -> Result<Self> {
        if items.is_empty() {
            return Err(Code::InvalidParameter.because("name an item, as in ?item=/home"));
        }
        Ok(Self::Query { items })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Heavy {
    /// The threshold as a share of the total.
    #[param(minimum = 0, maximum = 1, example = 0.01)]
    phi: Option<f64>,
    /// In place of `phi`: the threshold as a count.
    #[param(minimum = 1, format = "uint64")]
    min_count: Option<u64>,
    /// Whether an item must reach the threshold by `upper` or by `lower`.
    #[param(required = false, inline)]
    mode: Mode,
}

impl Parameters for Heavy {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self {
            phi: pairs.one("phi", "a number such as 0.01")?,
            min_count: pairs.count("min_count")?,
            mode: pairs.choice("mode")?.unwrap_or(Mode::NoFalseNegatives),
        })
    }
}

impl TryFrom<Heavy> for Question {
    type Error = Error;

    fn try_from(Heavy { phi, min_count, mode }: Heavy) -> Result<Self> {
        Ok(Self::HeavyHitters { threshold: threshold(phi, min_count)?, mode })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// Only names that start with this.
    #[param(required = false)]
    pub(super) prefix: String,
    /// Only names that sort after this: the `next` of the page before.
    #[param(required = false)]
    pub(super) after: String,
    /// The most sketches on the page.
    #[param(required = false, default = 100, minimum = 1, maximum = 10_000)]
    pub(super) limit: usize,
}

impl Parameters for Paging {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self {
            prefix: pairs.one("prefix", "text")?.unwrap_or_default(),
            after: pairs.one("after", "a name")?.unwrap_or_default(),
            limit: pairs.count("limit")?.unwrap_or(DEFAULT_PAGE),
        })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Replace {
    /// Whether to overwrite a sketch of this name.
    #[param(required = false, default = false)]
    pub(super) replace: bool,
}

impl Parameters for Replace {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { replace: pairs.one("replace", "true or false")?.unwrap_or(false) })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct InPieces {
    /// To send the body in pieces: a number of your choice, the same on each.
    #[param(format = "uint64")]
    upload: Option<u64>,
    /// Where this piece starts.
    offset: Option<usize>,
    /// The length of all the pieces together.
    total: Option<usize>,
}

impl Parameters for InPieces {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        const NUMBER: &str = "a whole number";
        Ok(Self {
            upload: pairs.one("upload", NUMBER)?,
            offset: pairs.one("offset", NUMBER)?,
            total: pairs.one("total", NUMBER)?,
        })
    }
}

impl InPieces {
    pub(super) fn piece(self) -> Result<Option<Piece>> {
        match (self.upload, self.offset, self.total) {
            (Some(upload), Some(offset), Some(total)) => Ok(Some(Piece { upload, offset, total })),
            (None, None, None) => Ok(None),
            _ => {
                Err(Code::InvalidParameter.because("give all of upload, offset and total, or none"))
            }
        }
    }
}
