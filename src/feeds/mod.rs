//! Feeds: named ways to turn each record into events for several sketches.

mod config;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use self::config::{FeedConfig, Retries};
use crate::ingest::{Options, Route, check_name};
use crate::sketch::Spec;

const MAX_FEEDS: usize = 256;

pub(crate) struct Feed {
    pub(crate) config: FeedConfig,
    /// They hold a route for each count.
    pub(crate) options: Options,
    pub(crate) counts: Vec<Count>,
    /// Whether it is there without being configured. The templates then beat its specs.
    pub(crate) is_built_in: bool,
}

/// What a count says of its sketches.
pub(crate) struct Count {
    pub(crate) spec: Option<Arc<Spec>>,
    pub(crate) max_sketches: usize,
}

impl Feed {
    pub(crate) fn routes(&self) -> &[Route] {
        self.options.records.routes.as_deref().unwrap_or_default()
    }
}

pub(crate) struct Feeds(pub(crate) BTreeMap<String, Feed>);

impl Feeds {
    pub(crate) fn new(configured: Vec<FeedConfig>) -> Result<Self, String> {
        #[derive(serde::Deserialize)]
        struct File {
            feeds: Vec<FeedConfig>,
        }
        if configured.len() > MAX_FEEDS {
            return Err(format!("there may be {MAX_FEEDS} feeds"));
        }
        let built_in: File =
            toml::from_str(include_str!("otlp.toml")).map_err(|error| error.to_string())?;
        let sketches = configured.iter().flat_map(|feed| &feed.counts).map(|count| &count.sketch);
        let fixed_names: Vec<String> =
            sketches.filter(|name| check_name(name).is_ok()).cloned().collect();
        let mut feeds = BTreeMap::new();
        let all = configured
            .into_iter()
            .map(|it| (it, false))
            .chain(built_in.feeds.into_iter().map(|it| (it, true)));
        for (config, is_built_in) in all {
            let name = config.name.clone();
            let place = |cause: &str| format!("the feed {name:?}: {cause}");
            check_name(&name).map_err(|_| place("its name must be made like a sketch's"))?;
            match feeds.contains_key(&name) {
                true if is_built_in => {}
                true => return Err(place("it is given twice")),
                false => {
                    let feed = config.build(&fixed_names).map_err(|cause| place(&cause))?;
                    feeds.insert(name, Feed { is_built_in, ..feed });
                }
            }
        }
        Ok(Self(feeds))
    }
}
