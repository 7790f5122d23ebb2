//! Lists the feeds, with what each has done.

use serde::Serialize;

use crate::feeds::{Feed, FeedConfig, FeedStats};
use crate::service::caller::Caller;

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct FeedStatus {
    /// Its name and settings as in the configuration, with the counts that the token reaches.
    #[serde(flatten)]
    #[schema(value_type = Object)]
    pub(crate) config: FeedConfig,
    /// Absent unless the token covers all of the feed's sketches.
    #[serde(flatten)]
    #[schema(value_type = FeedStats)]
    pub(crate) stats: Option<FeedStats>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct FeedList {
    pub(crate) feeds: Vec<FeedStatus>,
}

impl Caller {
    /// The feeds that fill some sketch that the token covers.
    pub(crate) fn feeds(&self) -> FeedList {
        let feeds = self.rules.feeds.0.values();
        FeedList { feeds: feeds.filter_map(|feed| self.status_of(feed)).collect() }
    }

    fn status_of(&self, feed: &Feed) -> Option<FeedStatus> {
        let names = || feed.count_rules().iter().map(|count| &count.sketch);
        let reached = names().zip(&feed.config.counts).filter(|(name, _)| self.reaches(name));
        let counts: Vec<_> = reached.map(|(_, count)| count.clone()).collect();
        if counts.is_empty() {
            return None;
        }
        let mut config = feed.config.clone();
        config.counts = counts;
        // The figures add up every tenant's records, and the last error may quote one.
        let stats = self.covers_feed(feed).then(|| self.service.feed_stats.get(feed));
        Some(FeedStatus { config, stats })
    }
}
