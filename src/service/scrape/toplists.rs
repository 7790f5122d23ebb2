//! Reads the toplists for the metrics page.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::limits::{Incident, Reserved};
use crate::service::caller::Caller;
use crate::service::operations::{DEFAULT_K, Selection};
use crate::service::toplists::Toplist;
use crate::sketch::{Answer, Question, Range};

/// After this long, a toplist that is still being read shows its previous rows.
const TIMEOUT: Duration = Duration::from_millis(100);
/// How long a scrape waits for a toplist that has no previous rows.
const FIRST_TIMEOUT: Duration = Duration::from_secs(2);

/// A toplist's name and its latest rows.
pub(super) type ToplistRows = (String, Arc<Reserved<Answer>>);

impl Caller {
    /// The toplists that this node reports and the token wholly covers.
    pub(super) async fn read_toplists(&self) -> Vec<ToplistRows> {
        let started = Instant::now();
        let mut readings = Vec::new();
        for cached in &self.rules.toplists.0 {
            let Toplist { name, prefix, .. } = &cached.toplist;
            if self.permissions.covers(prefix) && self.service.backend.owns(name) {
                let caller = self.clone();
                let shared = cached.clone();
                let read = async move { caller.read_toplist(&shared.toplist).await };
                readings.push((name, cached.rows.refresh(read)));
            }
        }
        let mut lists = Vec::new();
        for (name, reading) in readings {
            let report = || self.service.budget.incidents.report(Incident::StaleSeries, Some(name));
            let rows =
                reading.finish(started + TIMEOUT, Some(started + FIRST_TIMEOUT), report).await;
            lists.extend(rows.map(|rows| (name.clone(), rows)));
        }
        lists
    }

    async fn read_toplist(&self, toplist: &Toplist) -> Option<Arc<Reserved<Answer>>> {
        let Toplist { name, prefix, last, k } = toplist;
        let selection = Selection { prefixes: vec![prefix.clone()], ..Selection::default() };
        let range = last.as_ref().map_or_else(Range::default, |last| Range::last(last.ms()));
        let answer = self.answer(selection, Question::top(k.unwrap_or(DEFAULT_K)), range).await;
        if let Err(error) = &answer {
            let subject = format!("{name}: {error}");
            self.service.budget.incidents.report(Incident::UnreadableToplist, Some(&subject));
        }
        answer.ok().map(Arc::new)
    }
}
