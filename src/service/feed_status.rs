//! What each feed has done on this node since it started.

use std::collections::BTreeMap;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::Serialize;

use super::Caller;
use super::families::Families;
use crate::feeds::FeedConfig;
use crate::ingest::Skips;

/// What a feed has done on this node since it started.
#[derive(Debug, Clone, Default, Serialize, utoipa::ToSchema)]
pub(crate) struct FeedStats {
    records: u64,
    pub(super) events: u64,
    skipped: u64,
    #[schema(value_type = BTreeMap<String, u64>)]
    skipped_by_reason: BTreeMap<&'static str, u64>,
    pub(super) late: u64,
    /// Events that went to an overflow, since their count had its `max_sketches`.
    overflowed: u64,
    /// Requests that were repeats.
    pub(super) duplicates: u64,
    /// When the latest record arrived.
    #[schema(value_type = Option<String>, format = DateTime)]
    last_record: Option<Timestamp>,
    /// Why a record was last skipped, or a request refused. Only a token that covers all of the feed's sketches sees it.
    last_error: Option<String>,
    #[schema(value_type = Option<String>, format = DateTime)]
    last_error_time: Option<Timestamp>,
}

impl FeedStats {
    pub(super) fn note_records(&mut self, records: u64, overflowed: u64, skips: &Skips) {
        self.records += records;
        self.overflowed += overflowed;
        self.skipped += skips.total();
        skips.counts().for_each(|(reason, count)| {
            *self.skipped_by_reason.entry(reason.label()).or_default() += count
        });
        self.last_record = (records > 0).then(Timestamp::now).or(self.last_record);
    }

    pub(super) fn note_error(&mut self, cause: &str) {
        (self.last_error, self.last_error_time) = (Some(cause.into()), Some(Timestamp::now()));
    }
}

/// By the feed's name, so that a reload keeps them.
#[derive(Default)]
pub(super) struct AllFeedStats(Mutex<BTreeMap<String, FeedStats>>);

impl AllFeedStats {
    pub(super) fn update(&self, feed: &str, change: impl FnOnce(&mut FeedStats)) {
        change(self.0.lock().entry(feed.into()).or_default());
    }
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct FeedStatus {
    /// Its name, settings and counts, as in the configuration.
    #[serde(flatten)]
    #[schema(value_type = Object)]
    config: FeedConfig,
    #[serde(flatten)]
    stats: FeedStats,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct FeedList {
    feeds: Vec<FeedStatus>,
}

impl Caller {
    /// The feeds that fill some sketch that the token covers.
    pub(crate) fn feeds(&self) -> FeedList {
        let all_stats = self.service.feed_stats.0.lock();
        let status = |(name, feed): (&String, &crate::feeds::Feed)| {
            let prefixes: Vec<String> =
                feed.routes().iter().map(|route| route.sketch.prefix().into()).collect();
            let mut stats = all_stats.get(name).cloned().unwrap_or_default();
            // It may quote another tenant's record.
            stats.last_error.take_if(|_| !prefixes.iter().all(|prefix| self.grant.covers(prefix)));
            (!self.grant.narrow(&prefixes).is_empty())
                .then(|| FeedStatus { config: feed.config.clone(), stats })
        };
        FeedList { feeds: self.rules.feeds.0.iter().filter_map(status).collect() }
    }
}

type FeedSeries = (&'static str, &'static str, fn(&FeedStats) -> Option<f64>);

const FEED_SERIES: [FeedSeries; 7] = [
    ("topkd_feed_records_total", "Records that a feed has read.", |it| Some(it.records as f64)),
    ("topkd_feed_events_total", "Events that it has applied.", |it| Some(it.events as f64)),
    ("topkd_feed_skipped_total", "Records and events that it has skipped.", |it| {
        Some(it.skipped as f64)
    }),
    ("topkd_feed_late_total", "Its events that were too late for their window.", |it| {
        Some(it.late as f64)
    }),
    ("topkd_feed_overflowed_total", "Its events beyond a count's max_sketches.", |it| {
        Some(it.overflowed as f64)
    }),
    ("topkd_feed_duplicates_total", "Its requests that were repeats.", |it| {
        Some(it.duplicates as f64)
    }),
    ("topkd_feed_last_record_timestamp_seconds", "When its latest record arrived.", |it| {
        it.last_record.map(|time| time.as_second() as f64)
    }),
];

impl Families {
    pub(super) fn feeds(&mut self, list: &FeedList) {
        for (name, help, value) in FEED_SERIES {
            self.family(name, help);
            for feed in &list.feeds {
                value(&feed.stats).map(|value| self.sample(&[("feed", &feed.config.name)], value));
            }
        }
    }
}
