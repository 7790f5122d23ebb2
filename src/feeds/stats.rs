//! What each feed has done on this node since it started.

use std::collections::BTreeMap;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::Serialize;

use super::feed::Feed;
use crate::ingest::Skips;

/// What a feed has done on this node since it started.
#[derive(Debug, Clone, Default, Serialize, utoipa::ToSchema)]
pub(crate) struct FeedStats {
    pub(crate) records: u64,
    pub(crate) events: u64,
    pub(crate) skipped: u64,
    #[schema(value_type = BTreeMap<String, u64>)]
    skipped_by_reason: BTreeMap<&'static str, u64>,
    pub(crate) late: u64,
    /// Events that went to an overflow sketch, since their count already had its `max_sketches`.
    pub(crate) overflowed: u64,
    /// Requests that were retries, and changed nothing.
    pub(crate) duplicates: u64,
    /// When the latest record arrived.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub(crate) last_record: Option<Timestamp>,
    /// Why a record was last skipped, or a request rejected. Only a token that covers all of the feed's sketches sees it.
    pub(crate) last_error: Option<String>,
    #[schema(value_type = Option<String>, format = DateTime)]
    last_error_time: Option<Timestamp>,
}

impl FeedStats {
    pub(crate) fn add_records(&mut self, records: u64, overflowed: u64, skips: &Skips) {
        self.records += records;
        self.overflowed += overflowed;
        self.skipped += skips.total();
        for (reason, count) in skips.counts() {
            *self.skipped_by_reason.entry(reason.label()).or_default() += count;
        }
        if records > 0 {
            self.last_record = Some(Timestamp::now());
        }
    }

    pub(crate) fn set_last_error(&mut self, cause: &str) {
        self.last_error = Some(cause.into());
        self.last_error_time = Some(Timestamp::now());
    }
}

/// The statistics are kept apart from the feeds, by name, so that they survive a reload.
#[derive(Default)]
pub(crate) struct StatsByFeed(Mutex<BTreeMap<String, FeedStats>>);

impl StatsByFeed {
    pub(crate) fn get(&self, feed: &Feed) -> FeedStats {
        self.0.lock().get(&feed.config.name).cloned().unwrap_or_default()
    }

    pub(crate) fn update(&self, feed: &Feed, change: impl FnOnce(&mut FeedStats)) {
        change(self.0.lock().entry(feed.config.name.clone()).or_default());
    }
}
