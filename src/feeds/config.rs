//! A feed as the configuration file gives it, and its checks.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Count, Feed};
use crate::ingest::{CountOptions, Direction, NameTemplate, Options, Route, quote};
use crate::sketch::Spec;

const MAX_COUNTS: usize = 32;
const DEFAULT_MAX_SKETCHES: usize = 1000;
const MOST_SKETCHES: usize = 100_000;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct FeedConfig {
    pub(crate) name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) retries: Option<Retries>,
    /// The parameters of a write. Those that a count can have are the defaults of its counts.
    #[serde(flatten)]
    parameters: Parameters,
    #[serde(default)]
    pub(crate) counts: Vec<CountConfig>,
}

/// What tells a repeat, where the sender gives no key or sequence.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Retries {
    Body,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct CountConfig {
    pub(crate) sketch: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    spec: Option<Spec>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    max_sketches: Option<usize>,
    #[serde(flatten)]
    parameters: Parameters,
}

type Parameters = BTreeMap<String, Setting>;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(untagged, expecting = "a feed's settings are text, numbers, or lists of text")]
enum Setting {
    Text(String),
    Whole(i64),
    Fraction(f64),
    List(Vec<String>),
}

fn pairs(parameters: &Parameters) -> impl Iterator<Item = (&str, String)> {
    parameters.iter().flat_map(|(key, setting)| {
        let values = match setting {
            Setting::Text(text) => vec![text.clone()],
            Setting::Whole(number) => vec![number.to_string()],
            Setting::Fraction(number) => vec![number.to_string()],
            Setting::List(names) if key == "columns" => vec![names.join(",")],
            Setting::List(values) => values.clone(),
        };
        values.into_iter().map(|value| (key.as_str(), value))
    })
}

impl FeedConfig {
    /// No value that is put into a name may make one of `fixed_names`.
    pub(crate) fn build(self, fixed_names: &[String]) -> Result<Feed, String> {
        if !(1..=MAX_COUNTS).contains(&self.counts.len()) {
            return Err(format!("give it 1 to {MAX_COUNTS} of [[feeds.counts]]"));
        }
        let mut options = Options::new(Direction::Both, None);
        options.records.skip_invalid = true;
        for (key, value) in pairs(&self.parameters) {
            if !options.set(key, &value).map_err(|error| error.detail)? {
                return Err(format!("there is no setting {}", quote(key)));
            }
        }
        let build = |count: &CountConfig| {
            count
                .build(&self, fixed_names)
                .map_err(|cause| format!("the count for {:?}: {cause}", count.sketch))
        };
        let (routes, counts): (Vec<_>, Vec<_>) =
            self.counts.iter().map(build).collect::<Result<_, _>>()?;
        (options.records.count, options.records.routes) =
            (CountOptions::default(), Some(routes.into()));
        options.check_alone().map_err(|error| error.detail)?;
        Ok(Feed { config: self, options, counts, is_built_in: false })
    }
}

impl CountConfig {
    fn build(&self, feed: &FeedConfig, fixed_names: &[String]) -> Result<(Route, Count), String> {
        let has = |key: &str| self.parameters.contains_key(key);
        let is_inherited = |key: &str| match key {
            "where" => true,
            "item" | "item_field" => !has("item") && !has("item_field"),
            _ => !has(key),
        };
        let mut count = CountOptions::default();
        for (key, value) in pairs(&feed.parameters).filter(|(key, _)| is_inherited(key)) {
            count.set(key, &value).map_err(|error| error.detail)?;
        }
        for (key, value) in pairs(&self.parameters) {
            if !count.set(key, &value).map_err(|error| error.detail)? {
                return Err(format!("a count has no setting {}", quote(key)));
            }
        }
        if !count.names_item() {
            return Err("give it an item, such as \"{path}\"".into());
        }
        // A duration is seldom whole, and would be skipped.
        if feed.name.starts_with("otlp.") {
            count.round_weights();
        }
        let mut sketch = NameTemplate::parse(&self.sketch).map_err(|error| error.detail)?;
        sketch.reserved = fixed_names
            .iter()
            .filter(|it| !sketch.is_fixed() && sketch.matches(it))
            .cloned()
            .collect();
        let max_sketches = self.max_sketches.unwrap_or(DEFAULT_MAX_SKETCHES);
        if !(1..=MOST_SKETCHES).contains(&max_sketches) {
            return Err(format!("max_sketches must be from 1 to {MOST_SKETCHES}"));
        }
        let spec =
            self.spec.as_ref().map(Spec::resolve).transpose().map_err(|error| error.to_string())?;
        Ok((Route { sketch, count }, Count { spec: spec.map(Arc::new), max_sketches }))
    }
}
