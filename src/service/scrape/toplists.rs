//! Reads the toplists for the metrics page.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::limits::{Counted, Incident};
use crate::service::caller::Caller;
use crate::service::operations::{DEFAULT_K, Selection};
use crate::service::toplists::{Place, Toplist};
use crate::sketch::{Answer, Question, Range};

/// After this long, a toplist that is still being read is given its previous rows.
const PATIENCE: Duration = Duration::from_millis(100);
/// How long a scrape waits for a toplist that has no previous rows.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);

/// A toplist's name and its latest rows.
pub(super) type ToplistRows = (String, Arc<Counted<Answer>>);

impl Caller {
    /// The toplists that this node reports and the token wholly covers.
    pub(super) async fn read_toplists(&self) -> Vec<ToplistRows> {
        let started = Instant::now();
        let is_shown = |place: &&Arc<Place>| {
            self.permissions.covers(&place.toplist.prefix)
                && self.service.backend.owns(&place.toplist.name)
        };
        let places: Vec<_> = self.rules.toplists.0.iter().filter(is_shown).collect();
        for &place in &places {
            if let Ok(turn) = place.reading.clone().try_acquire_owned() {
                let (caller, place) = (self.clone(), place.clone());
                tokio::spawn(async move {
                    caller.read_toplist(&place).await;
                    drop(turn);
                });
            }
        }
        let mut lists = Vec::new();
        for place in places {
            let name = &place.toplist.name;
            let patience = if place.rows.lock().is_some() { PATIENCE } else { FIRST_PATIENCE };
            if timeout_at(started + patience, place.reading.acquire()).await.is_err() {
                self.service.budget.incidents.report(Incident::StaleSeries, Some(name));
            }
            lists.extend(place.rows.lock().clone().map(|rows| (name.clone(), rows)));
        }
        lists
    }

    async fn read_toplist(&self, place: &Place) {
        let Toplist { name, prefix, last, k } = &place.toplist;
        let selection = Selection { prefixes: vec![prefix.clone()], ..Selection::default() };
        let range = last.as_ref().map_or_else(Range::default, |last| Range::last(last.ms()));
        let answer = self.answer(selection, Question::top(k.unwrap_or(DEFAULT_K)), range).await;
        if let Err(error) = &answer {
            let subject = format!("{name}: {error}");
            self.service.budget.incidents.report(Incident::UnreadableToplist, Some(&subject));
        }
        *place.rows.lock() = answer.ok().map(Arc::new);
    }
}
