//! Toplists: the top items of a sum of sketches, for the metrics page.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::Semaphore;

use crate::ingest::is_name_prefix;
use crate::limits::Counted;
use crate::sketch::{Answer, Period};

const MAX_TOPLISTS: usize = 100;
const MAX_K: usize = 100;

/// A toplist as the configuration gives it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Toplist {
    pub(super) name: String,
    pub(super) prefix: String,
    pub(super) last: Option<Period>,
    pub(super) k: Option<usize>,
}

pub(super) struct Place {
    pub(super) toplist: Toplist,
    pub(super) rows: Mutex<Option<Arc<Counted<Answer>>>>,
    /// Held while it is being read, so that slow readings do not pile up.
    pub(super) reading: Arc<Semaphore>,
}

pub(crate) struct Toplists(pub(super) Vec<Arc<Place>>);

impl Toplists {
    pub(crate) fn new(toplists: &[Toplist]) -> Result<Self, String> {
        if toplists.len() > MAX_TOPLISTS {
            return Err(format!("there may be {MAX_TOPLISTS} toplists"));
        }
        for (index, Toplist { name, prefix, k, .. }) in toplists.iter().enumerate() {
            let problem = if name.is_empty() || !is_name_prefix(name) {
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
            return Err(format!("the toplist {name:?} {problem}"));
        }
        let place = |toplist: &Toplist| Place {
            toplist: toplist.clone(),
            rows: Mutex::default(),
            reading: Arc::new(Semaphore::new(1)),
        };
        Ok(Self(toplists.iter().map(place).map(Arc::new).collect()))
    }
}
