//! The time that a read of a window covers.

use serde::{Deserialize, Serialize};

use crate::sketch::error::Error;

/// The time that a read of a window covers, widened to whole panes. By default, the whole span.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Range {
    /// This long, up to now.
    pub last_ms: Option<i64>,
    /// From this Unix time, inclusive.
    pub from_ms: Option<i64>,
    /// To this Unix time, exclusive.
    pub to_ms: Option<i64>,
}

impl Range {
    /// This long, up to now.
    pub fn last(last_ms: i64) -> Self {
        Self { last_ms: Some(last_ms), ..Self::default() }
    }

    /// From one Unix time, inclusive, to another, exclusive.
    pub fn between(from_ms: i64, to_ms: i64) -> Self {
        Self { last_ms: None, from_ms: Some(from_ms), to_ms: Some(to_ms) }
    }

    /// Checks that the fields make one range that is not empty.
    pub(crate) fn check(self) -> Result<(), Error> {
        match (self.last_ms, self.from_ms, self.to_ms) {
            (Some(..=0), ..) => Err(Error::query("last is not positive; give one such as 5m")),
            (Some(_), Some(_), _) | (Some(_), _, Some(_)) => {
                Err(Error::query("give last, or from and to, but not both"))
            }
            (_, Some(from), Some(to)) if from >= to => {
                Err(Error::query("the range is empty; give a from that is before to"))
            }
            _ => Ok(()),
        }
    }
}
