//! What each feed has done on this node since it started.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::Serialize;

use super::feed::Feed;
use crate::ingest::{Skips, Warning};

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
    /// Why a record was last skipped or doubted, or a request rejected. Only a token that covers all of the feed's sketches sees it.
    pub(crate) last_error: Option<String>,
    #[schema(value_type = Option<String>, format = DateTime)]
    last_error_time: Option<Timestamp>,
    /// The named fields that some record has had.
    #[serde(skip)]
    seen_fields: BTreeSet<String>,
    /// Whether `last_error` tells only of fields that no record has had.
    #[serde(skip)]
    is_error_about_fields: bool,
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

    /// Drops the warning about each absent field that an earlier request had, since a field may be
    /// optional. `has_fields` says whether this request's records were searched for their fields.
    pub(crate) fn forgive_fields_seen_before(
        &mut self,
        feed: &Feed,
        has_fields: bool,
        warnings: &mut Vec<Warning>,
    ) {
        let is_about = |warning: &Warning, name: &String| absent_field(warning) == Some(name);
        warnings.retain(|it| !self.seen_fields.iter().any(|seen| is_about(it, seen)));
        if !has_fields {
            return;
        }
        for name in &feed.named_fields {
            if !self.seen_fields.contains(name) && !warnings.iter().any(|it| is_about(it, name)) {
                self.seen_fields.insert(name.clone());
            }
        }
        if self.is_error_about_fields && !warnings.iter().any(|it| absent_field(it).is_some()) {
            (self.last_error, self.last_error_time) = (None, None);
        }
    }

    /// Shows what went wrong in a request that was accepted, if anything did.
    pub(crate) fn set_problems<'a>(
        &mut self,
        first_skip: Option<String>,
        doubts: impl Iterator<Item = &'a Warning>,
    ) {
        let doubts: Vec<_> = doubts.collect();
        let is_about_fields =
            first_skip.is_none() && doubts.iter().all(|it| absent_field(it).is_some());
        let doubts = doubts.iter().map(|it| it.diagnostic().to_string());
        let problems: Vec<_> = first_skip.into_iter().chain(doubts).collect();
        if !problems.is_empty() {
            self.set_last_error(&problems.join("\n"));
            self.is_error_about_fields = is_about_fields;
        }
    }

    pub(crate) fn set_last_error(&mut self, cause: &str) {
        self.last_error = Some(cause.into());
        self.last_error_time = Some(Timestamp::now());
        self.is_error_about_fields = false;
    }
}

fn absent_field(warning: &Warning) -> Option<&String> {
    if let Warning::AbsentField { field, .. } = warning { Some(field) } else { None }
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
