//! Checks the configured feeds, and builds them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::config::{CountConfig, FeedConfig, pairs};
use super::limit::SketchLimit;
use crate::ingest::{
    CountOptions, Direction, FeedCount, NameTemplate, Options, Parameter, check_name,
    check_options, named_fields, quote,
};
use crate::sketch::Spec;

const MAX_FEEDS: usize = 256;
const MAX_COUNTS: usize = 32;
const DEFAULT_MAX_SKETCHES: usize = 1000;
/// The highest `max_sketches` that a count may have.
const MAX_SKETCHES: usize = 100_000;

pub(crate) struct Feed {
    pub(crate) config: FeedConfig,
    /// The input options, which hold the rules of each count.
    pub(crate) options: Options,
    pub(crate) counts: Vec<Count>,
    pub(super) named_fields: Vec<String>,
    /// True for a feed that exists without being configured. A template overrides its specs.
    pub(crate) is_built_in: bool,
}

/// The spec of a count's sketches, and the limit on their number. Its rules for reading a record
/// are at the same index of [`Feed::count_rules`].
pub(crate) struct Count {
    pub(crate) spec: Option<Arc<Spec>>,
    /// Absent if the count has only one sketch.
    pub(crate) limit: Option<SketchLimit>,
}

impl Feed {
    pub(crate) fn count_rules(&self) -> &[FeedCount] {
        self.options.records.feed_counts.as_deref().unwrap_or_default()
    }

    pub(crate) fn limits(&self) -> impl Iterator<Item = &SketchLimit> {
        self.counts.iter().filter_map(|count| count.limit.as_ref())
    }

    /// The name under which its placements are stored. No sketch can have this name.
    pub(crate) fn stored_name(&self) -> String {
        format!("/feeds/{}", self.config.name)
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
            let in_feed = |cause: &str| format!("the feed {name:?}: {cause}");
            check_name(&name).map_err(|_| in_feed("its name must be made like a sketch's"))?;
            if let Entry::Vacant(entry) = feeds.entry(name.clone()) {
                let feed = build_feed(config, &fixed_names).map_err(|cause| in_feed(&cause))?;
                entry.insert(Feed { is_built_in, ..feed });
            } else if !is_built_in {
                return Err(in_feed("it is given twice"));
            }
        }
        Ok(Self(feeds))
    }
}

/// `fixed_names` are the sketches that some count names outright. No record may choose one of them.
fn build_feed(config: FeedConfig, fixed_names: &[String]) -> Result<Feed, String> {
    if !(1..=MAX_COUNTS).contains(&config.counts.len()) {
        return Err(format!("give it 1 to {MAX_COUNTS} of [[feeds.counts]]"));
    }
    let mut options = Options::new(Direction::Both, None);
    options.records.skip_invalid = true;
    for (key, value) in pairs(&config.parameters) {
        if !options.set(key, &value).map_err(|error| error.detail)? {
            return Err(format!("there is no setting {}", quote(key)));
        }
    }
    let build = |count: &CountConfig| {
        build_count(count, &config, fixed_names)
            .map_err(|cause| format!("the count for {:?}: {cause}", count.sketch))
    };
    let (rules, counts): (Vec<_>, Vec<_>) =
        config.counts.iter().map(build).collect::<Result<_, _>>()?;
    options.records.count = CountOptions::default();
    options.records.feed_counts = Some(rules.into());
    check_options(&options).map_err(|error| error.detail)?;
    Ok(Feed { named_fields: named_fields(&options), config, options, counts, is_built_in: false })
}

fn build_count(
    config: &CountConfig,
    feed: &FeedConfig,
    fixed_names: &[String],
) -> Result<(FeedCount, Count), String> {
    let has = |key: &str| config.parameters.contains_key(key);
    let is_inherited = |key: &str| match key {
        "where" => true,
        "item" | "item_field" => !has("item") && !has("item_field"),
        _ => !has(key),
    };
    let mut count = CountOptions::default();
    for (key, value) in pairs(&feed.parameters).filter(|(key, _)| is_inherited(key)) {
        Parameter::set_for_count(&mut count, key, &value).map_err(|error| error.detail)?;
    }
    for (key, value) in pairs(&config.parameters) {
        if !Parameter::set_for_count(&mut count, key, &value).map_err(|error| error.detail)? {
            return Err(format!("a count has no setting {}", quote(key)));
        }
    }
    if !count.names_item() {
        return Err("give it an item, such as \"{path}\"".into());
    }
    // A span's duration is seldom a whole number, and a fractional weight would be skipped.
    if feed.name.starts_with("otlp.") {
        count.round_weights();
    }
    let mut sketch = NameTemplate::parse(&config.sketch).map_err(|error| error.detail)?;
    sketch.reserved =
        fixed_names.iter().filter(|it| !sketch.is_fixed() && sketch.matches(it)).cloned().collect();
    let max_sketches = config.max_sketches.unwrap_or(DEFAULT_MAX_SKETCHES);
    if !(1..=MAX_SKETCHES).contains(&max_sketches) {
        return Err(format!("max_sketches must be from 1 to {MAX_SKETCHES}"));
    }
    let spec =
        config.spec.as_ref().map(Spec::resolve).transpose().map_err(|error| error.to_string())?;
    let limit =
        (!sketch.is_fixed()).then(|| SketchLimit::new(&feed.name, sketch.clone(), max_sketches));
    Ok((FeedCount { sketch, count }, Count { spec: spec.map(Arc::new), limit }))
}
