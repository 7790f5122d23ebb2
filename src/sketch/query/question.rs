//! What a sketch can be asked.

use serde::{Deserialize, Serialize};

use crate::sketch::batch::MAX_ITEM_BYTES;
use crate::sketch::error::Error;
use crate::sketch::named::named;

/// What a top-k is ordered by.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Rank {
    /// The algorithm's estimate.
    #[default]
    Count,
    /// The least that the count can be.
    Lower,
    /// The most that the count can be.
    Upper,
}

named!(Rank, "rank", Count => "count", Lower => "lower", Upper => "upper");

/// Which mistake a list of heavy hitters rules out.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "server", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Mode {
    /// List every tracked item whose `upper` reaches the threshold.
    #[default]
    NoFalseNegatives,
    /// List only items whose `lower` reaches it.
    NoFalsePositives,
}

named!(Mode, "mode",
    NoFalseNegatives => "no_false_negatives", NoFalsePositives => "no_false_positives");

/// What makes an item a heavy hitter.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Threshold {
    /// At least this share of the total: above 0, at most 1.
    Share(f64),
    /// At least this count, which is at least 1.
    Count(u64),
}

impl Threshold {
    /// The least whole count that qualifies.
    pub(crate) fn count(self, total: u64) -> u64 {
        match self {
            Self::Count(count) => count,
            Self::Share(share) => decimal_share(share, total).unwrap_or(0).max(1),
        }
    }
}

/// `share * total` rounded up, computed from the share's decimal digits. In floating point, 0.07 *
/// 100 is over 7.
fn decimal_share(share: f64, total: u64) -> Option<u64> {
    let written = format!("{share:e}");
    let (digits, exponent) = written.split_once('e')?;
    let digits = digits.replace('.', "");
    let places = digits.len() as i32 - 1 - exponent.parse::<i32>().ok()?;
    let product = digits.parse::<u128>().ok()? * u128::from(total);
    product.div_ceil(10u128.checked_pow(places.try_into().ok()?)?).try_into().ok()
}

/// A read of a `Sketch` or of a `Digest`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Question {
    /// The highest items. Ties are ordered by the items' bytes.
    TopK {
        /// The most items to return; at least 1.
        k: usize,
        /// What to order the items by.
        rank: Rank,
    },
    /// A row for each of these items.
    Query {
        /// The items, in the order of the rows.
        items: Vec<String>,
    },
    /// The items at or above a threshold, highest first.
    HeavyHitters {
        /// What an item must reach.
        threshold: Threshold,
        /// Which of its bounds must reach it.
        mode: Mode,
    },
}

impl Question {
    /// The `k` items of highest count.
    pub fn top(k: usize) -> Self {
        Self::TopK { k, rank: Rank::Count }
    }

    /// Checks that the question's values are in range.
    pub(crate) fn check(&self) -> Result<(), Error> {
        match self {
            Self::TopK { k: 0, .. } => Err(Error::query("k is 0; ask for at least 1 item")),
            Self::Query { items } => match items.iter().position(|i| i.len() > MAX_ITEM_BYTES) {
                Some(index) => {
                    let message = format!("no item is longer than {MAX_ITEM_BYTES} bytes");
                    Err(Error::query(message).at(index))
                }
                None => Ok(()),
            },
            Self::HeavyHitters { threshold: Threshold::Count(0), .. } => {
                Err(Error::query("min_count is 0, which every item reaches; give at least 1"))
            }
            Self::HeavyHitters { threshold: Threshold::Share(share), .. }
                if !(*share > 0.0 && *share <= 1.0) =>
            {
                Err(Error::query(format!("phi is {share:?}; give a share above 0 and at most 1")))
            }
            _ => Ok(()),
        }
    }
}
