//! The query parameters of the routes. Each type both parses and documents its parameters.

use std::time::Duration;

use utoipa::IntoParams;

use super::query::{Pairs, Parameters};
use crate::error::{Code, Error, Result};
use crate::ingest::{self, TimeStyle};
use crate::registry::UploadPiece;
use crate::service::{DEFAULT_K, DEFAULT_PAGE, Selection, threshold};
use crate::sketch::{self, Mode, Period, Question, Range, Rank, Since, Trend};

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct RangeParams {
    /// The most recent part of a window, such as `5m`.
    #[param(value_type = Option<String>)]
    last: Option<i64>,
    /// The start of a range in a window, inclusive: RFC 3339 or Unix seconds.
    #[param(value_type = Option<String>)]
    from: Option<i64>,
    /// Its end, exclusive.
    #[param(value_type = Option<String>)]
    to: Option<i64>,
    /// From the start of the present day or month, by the window's `offset`.
    #[param(inline)]
    since: Option<Since>,
    /// Whether the bounds are for this very range, and not for the whole panes around it.
    #[param(required = false, default = false)]
    strict: bool,
}

impl Parameters for RangeParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self {
            last: pairs.parse_with("last", sketch::parse_duration_ms)?,
            from: pairs.parse_with("from", |it| ingest::parse_bound(it, &TimeStyle::default()))?,
            to: pairs.parse_with("to", |it| ingest::parse_bound(it, &TimeStyle::default()))?,
            since: pairs.choice("since")?,
            strict: pairs.one("strict", "true or false")?.unwrap_or(false),
        })
    }
}

impl From<RangeParams> for Range {
    fn from(RangeParams { last, from, to, since, strict }: RangeParams) -> Self {
        Self { last_ms: last, from_ms: from, to_ms: to, since, strict }
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct WaitParams {
    /// Up to `60s`. The reply then has an `ETag` that stands for which items are listed. With that
    /// tag in `If-None-Match`, it is held until they differ (200) or the time is up (304).
    #[param(value_type = Option<String>)]
    pub(crate) wait: Option<Duration>,
}

impl Parameters for WaitParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        let parse = |text: &str| match text {
            // No other duration may be zero, but a first request needs only the tag.
            "0" | "0s" | "0ms" => Ok(0),
            _ => sketch::parse_duration_ms(text),
        };
        let wait_ms = pairs.parse_with("wait", parse)?;
        Ok(Self { wait: wait_ms.map(|ms| Duration::from_millis(ms.unsigned_abs())) })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct SelectionParams {
    /// A sketch to add to the answer; repeat it for more.
    #[param(required = false)]
    sketch: Vec<String>,
    /// In place of `sketch`: every sketch whose name starts with this.
    #[param(required = false)]
    prefix: Vec<String>,
}

impl Parameters for SelectionParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { sketch: pairs.all("sketch"), prefix: pairs.all("prefix") })
    }
}

impl From<SelectionParams> for Selection {
    fn from(selection: SelectionParams) -> Self {
        Self { names: selection.sketch, prefixes: selection.prefix }
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct TopParams {
    /// How many items to list.
    #[param(required = false, default = 10, minimum = 1, example = 10)]
    pub(crate) k: usize,
}

impl Parameters for TopParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { k: pairs.count("k")?.unwrap_or(DEFAULT_K) })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct RankParams {
    /// The column to rank by.
    #[param(required = false, inline)]
    rank: Rank,
}

impl Parameters for RankParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { rank: pairs.choice("rank")?.unwrap_or(Rank::Count) })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct TrendParams {
    /// Whether to list rises or falls.
    #[param(required = false, inline)]
    pub(crate) direction: Trend,
}

impl Parameters for TrendParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { direction: pairs.choice("direction")?.unwrap_or_default() })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct HistoryParams {
    /// An item to follow; repeat it for more.
    #[param(required = false)]
    pub(crate) item: Vec<String>,
    /// In place of `item`: follow this many top items of the whole range. Default 10.
    #[param(minimum = 1, maximum = 1000)]
    pub(crate) k: Option<usize>,
    /// The time that one point covers: by default the window's step at the start of the range,
    /// and otherwise a multiple of that.
    #[param(value_type = Option<String>)]
    pub(crate) step: Option<Period>,
}

impl Parameters for HistoryParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self {
            item: pairs.all("item"),
            k: pairs.count("k")?,
            step: pairs.parse_with("step", str::parse)?,
        })
    }
}

impl TryFrom<(TopParams, RankParams)> for Question {
    type Error = Error;

    fn try_from((TopParams { k }, RankParams { rank }): (TopParams, RankParams)) -> Result<Self> {
        Ok(Self::TopK { k, rank })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct ItemParams {
    /// An item to count; repeat it for more.
    #[param(min_items = 1, example = json!(["/home"]))]
    item: Vec<String>,
}

impl Parameters for ItemParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { item: pairs.all("item") })
    }
}

impl TryFrom<ItemParams> for Question {
    type Error = Error;

    fn try_from(ItemParams { item: items }: ItemParams) -> Result<Self> {
        if items.is_empty() {
            return Err(Code::InvalidParameter.because("name an item, as in ?item=/home"));
        }
        Ok(Self::Query { items })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct HeavyHitterParams {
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

impl Parameters for HeavyHitterParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self {
            phi: pairs.one("phi", "a number such as 0.01")?,
            min_count: pairs.count("min_count")?,
            mode: pairs.choice("mode")?.unwrap_or(Mode::NoFalseNegatives),
        })
    }
}

impl TryFrom<HeavyHitterParams> for Question {
    type Error = Error;

    fn try_from(HeavyHitterParams { phi, min_count, mode }: HeavyHitterParams) -> Result<Self> {
        Ok(Self::HeavyHitters { threshold: threshold(phi, min_count)?, mode })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct PageParams {
    /// Only names that start with this.
    #[param(required = false)]
    pub(crate) prefix: String,
    /// Only names that sort after this: the `next` of the page before.
    #[param(required = false)]
    pub(crate) after: String,
    /// The most sketches on the page.
    #[param(required = false, default = 100, minimum = 1, maximum = 10_000)]
    pub(crate) limit: usize,
}

impl Parameters for PageParams {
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
pub(crate) struct ReplaceParams {
    /// Whether to overwrite a sketch of this name.
    #[param(required = false, default = false)]
    pub(crate) replace: bool,
}

impl Parameters for ReplaceParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        Ok(Self { replace: pairs.one("replace", "true or false")?.unwrap_or(false) })
    }
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub(crate) struct PieceParams {
    /// To send the body in pieces: a number of your choice, the same on each.
    #[param(format = "uint64")]
    upload: Option<u64>,
    /// Where this piece starts.
    offset: Option<usize>,
    /// The length of all the pieces together.
    total: Option<usize>,
}

impl Parameters for PieceParams {
    fn take(pairs: &mut Pairs) -> Result<Self> {
        const NUMBER: &str = "a whole number";
        Ok(Self {
            upload: pairs.one("upload", NUMBER)?,
            offset: pairs.one("offset", NUMBER)?,
            total: pairs.one("total", NUMBER)?,
        })
    }
}

impl PieceParams {
    pub(crate) fn into_piece(self) -> Result<Option<UploadPiece>> {
        match (self.upload, self.offset, self.total) {
            (Some(upload), Some(offset), Some(total)) => {
                Ok(Some(UploadPiece { upload, offset, total }))
            }
            (None, None, None) => Ok(None),
            _ => {
                Err(Code::InvalidParameter.because("give all of upload, offset and total, or none"))
            }
        }
    }
}
