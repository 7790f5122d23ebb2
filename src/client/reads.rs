//! The client's reads.

use serde::de::DeserializeOwned;

use super::transport::{escape, sketch_path};
use super::{Client, Error};
use crate::sketch::{Answer, History, Period, Range, Threshold, Trend, Trending};

/// What a read is about. A sketch's name converts into one.
#[derive(Debug, Clone, Copy)]
pub struct Source<'a> {
    name: &'a str,
    is_prefix: bool,
    range: Range,
}

impl<'a> From<&'a str> for Source<'a> {
    fn from(name: &'a str) -> Self {
        Self { name, is_prefix: false, range: Range::default() }
    }
}

impl<'a> Source<'a> {
    /// The sum of every sketch whose name starts with this.
    pub fn prefix(prefix: &'a str) -> Self {
        Self { is_prefix: true, ..prefix.into() }
    }

    /// Only this range of a window.
    pub fn within(self, range: Range) -> Self {
        Self { range, ..self }
    }

    fn path(self, route: &str, mut pairs: Vec<(&str, String)>) -> String {
        let seconds = |ms: i64| (ms as f64 / 1000.0).to_string();
        pairs.extend(self.is_prefix.then(|| ("prefix", self.name.into())));
        pairs.extend(self.range.last_ms.map(|ms| ("last", format!("{ms}ms"))));
        pairs.extend(self.range.from_ms.map(|ms| ("from", seconds(ms))));
        pairs.extend(self.range.to_ms.map(|ms| ("to", seconds(ms))));
        let query: Vec<_> =
            pairs.iter().map(|(key, value)| format!("{key}={}", escape(value))).collect();
        let base = if self.is_prefix { "/v1".into() } else { sketch_path(self.name) };
        format!("{base}/{route}?{}", query.join("&"))
    }
}

impl Client {
    fn get<T: DeserializeOwned>(
        &self,
        source: Source<'_>,
        route: &str,
        pairs: Vec<(&str, String)>,
    ) -> Result<T, Error> {
        self.0.sender.transport.call("GET", &source.path(route, pairs), None::<&()>, None)
    }

    /// The `k` items of highest count.
    pub fn top<'a>(&self, source: impl Into<Source<'a>>, k: usize) -> Result<Answer, Error> {
        self.get(source.into(), "topk", vec![("k", k.to_string())])
    }

    /// The counts of some items.
    pub fn query<'a>(
        &self,
        source: impl Into<Source<'a>>,
        items: &[&str],
    ) -> Result<Answer, Error> {
        self.0.sender.transport.call(
            "POST",
            &source.into().path("query", Vec::new()),
            Some(items),
            None,
        )
    }

    /// The items that may reach a threshold.
    pub fn heavy_hitters<'a>(
        &self,
        source: impl Into<Source<'a>>,
        threshold: Threshold,
    ) -> Result<Answer, Error> {
        let pair = match threshold {
            Threshold::Share(share) => ("phi", share.to_string()),
            Threshold::Count(count) => ("min_count", count.to_string()),
        };
        self.get(source.into(), "heavy-hitters", vec![pair])
    }

    /// The `k` items of a window that rose or fell most.
    pub fn trending<'a>(
        &self,
        source: impl Into<Source<'a>>,
        k: usize,
        direction: Trend,
    ) -> Result<Trending, Error> {
        self.get(
            source.into(),
            "trending",
            vec![("k", k.to_string()), ("direction", direction.to_string())],
        )
    }

    /// The counts over time of a window's top `k` items.
    pub fn history<'a>(
        &self,
        source: impl Into<Source<'a>>,
        k: usize,
        step: Option<Period>,
    ) -> Result<History, Error> {
        let step = step.map(|step| ("step", step.to_string()));
        self.get(source.into(), "history", step.into_iter().chain([("k", k.to_string())]).collect())
    }

    /// The counts over time of some items of a window.
    pub fn history_of<'a>(
        &self,
        source: impl Into<Source<'a>>,
        items: &[&str],
        step: Option<Period>,
    ) -> Result<History, Error> {
        let items = items.iter().map(|&item| ("item", item.into()));
        self.get(
            source.into(),
            "history",
            items.chain(step.map(|step| ("step", step.to_string()))).collect(),
        )
    }
}
