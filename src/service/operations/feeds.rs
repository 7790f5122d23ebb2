//! Lists the feeds, with what each has done.

use serde::Serialize;

use crate::feeds::{Feed, FeedConfig, FeedStats};
use crate::service::caller::Caller;

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct FeedStatus {
    /// Its name, settings and counts, as in the configuration.
    #[serde(flatten)]
    #[schema(value_type = Object)]
    pub(crate) config: FeedConfig,
    #[serde(flatten)]
    pub(crate) stats: FeedStats,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct FeedList {
    pub(crate) feeds: Vec<FeedStatus>,
}

impl Caller {
    /// The feeds that fill some sketch that the token covers.
    pub(crate) fn feeds(&self) -> FeedList {
        let status = |feed: &Feed| {
            let prefixes: Vec<String> =
                feed.count_rules().iter().map(|count| count.sketch.prefix().into()).collect();
            let mut stats = self.service.feed_stats.get(feed);
            // The error may quote another tenant's record.
            stats.last_error.take_if(|_| !prefixes.iter().all(|it| self.permissions.covers(it)));
            (!self.permissions.narrow(&prefixes).is_empty())
                .then(|| FeedStatus { config: feed.config.clone(), stats })
        };
        FeedList { feeds: self.rules.feeds.0.values().filter_map(status).collect() }
    }
}
