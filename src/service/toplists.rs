//! Toplists: the top items of a sum of sketches, for the metrics page.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};

use super::{Caller, DEFAULT_K, Selection};
use crate::ingest::is_name_prefix;
use crate::limits::{Counted, Incident};
use crate::sketch::{Answer, Period, Question, Range};

const MAX_TOPLISTS: usize = 100;
const MAX_K: usize = 100;
/// After this long, a toplist that is still being read is given its previous rows.
const PATIENCE: Duration = Duration::from_millis(100);
/// How long a scrape waits for a toplist that has no previous rows.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);

/// A toplist as the configuration gives it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Toplist {
    name: String,
    prefix: String,
    last: Option<Period>,
    k: Option<usize>,
}

/// A toplist's name and its latest rows.
pub(super) type ToplistRows = (String, Arc<Counted<Answer>>);

struct Place {
    toplist: Toplist,
    rows: Mutex<Option<Arc<Counted<Answer>>>>,
    /// Held while it is being read, so that slow readings do not pile up.
    reading: Arc<Semaphore>,
}

pub(crate) struct Toplists(Vec<Arc<Place>>);

impl Toplists {
    pub(crate) fn new(toplists: &[Toplist]) -> Result<Self, String> {
        if toplists.len() > MAX_TOPLISTS {
            return Err(format!("there may be {MAX_TOPLISTS} toplists"));
        }
        for (index, Toplist { name, prefix, k, .. }) in toplists.iter().enumerate() {
            let fault = if name.is_empty() || !is_name_prefix(name) {
                "needs a name made of a sketch name's characters".into()
            } else if toplists[..index].iter().any(|other| other.name == *name) {
                "is given twice".into()
            } else if !is_name_prefix(prefix) {
                "has a prefix that no name can start with".into()
            } else if k.is_some_and(|k| !(1..=MAX_K).contains(&k)) {
                format!("needs a k from 1 to {MAX_K}")
            } else {
                continue;
            };
            return Err(format!("the toplist {name:?} {fault}"));
        }
        let place = |toplist: &Toplist| Place {
            toplist: toplist.clone(),
            rows: Mutex::default(),
            reading: Arc::new(Semaphore::new(1)),
        };
        Ok(Self(toplists.iter().map(place).map(Arc::new).collect()))
    }
}

impl Caller {
    /// The toplists that this node reports and the token wholly covers.
    pub(super) async fn read_toplists(&self) -> Vec<ToplistRows> {
        let started = Instant::now();
        let is_shown = |place: &&Arc<Place>| {
            self.grant.covers(&place.toplist.prefix)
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
