//! The client's methods.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::buffer::{Buffer, Kind, Stats};
use super::connection::{Connection, Error};
use super::options::Options;
use super::sender::Sender;
use super::source::Source;
use crate::sketch::{Answer, History, Period, Spec, Threshold, Trend, Trending};

/// Clones share one buffer, and dropping the last one closes it. Only reads, `create`, `flush` and
/// closing ever wait, so in async code call those on a blocking thread.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    sender: Arc<Sender>,
    close_timeout: Duration,
}

impl Inner {
    fn close(&self) {
        self.sender.buffer.flush(self.close_timeout);
        self.sender.buffer.close();
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.close();
    }
}

/// An insert whose delete is sent when this is dropped.
#[must_use = "dropping it deletes the item at once"]
pub struct Opened(Option<(Client, String, String, u64)>);

impl Drop for Opened {
    fn drop(&mut self) {
        if let Some((client, sketch, item, weight)) = &self.0 {
            client.buffer().add(sketch, item, *weight, Kind::Close);
        }
    }
}

impl Client {
    /// Makes a client without contacting the server, so it fails only for a malformed URL or certificate.
    pub fn new(url: &str, options: Options) -> Result<Self, Error> {
        let sender = Sender::start(Connection::new(url, &options)?, &options)?;
        Ok(Self(Arc::new(Inner { sender, close_timeout: options.close_timeout })))
    }

    fn buffer(&self) -> &Buffer {
        &self.0.sender.buffer
    }

    fn connection(&self) -> &Connection {
        &self.0.sender.connection
    }

    fn get<T: DeserializeOwned>(
        &self,
        source: Source<'_>,
        route: &str,
        pairs: Vec<(&str, String)>,
    ) -> Result<T, Error> {
        self.connection().get(&source.path(route, pairs))
    }

    /// Adds weight to an item.
    pub fn insert(&self, sketch: &str, item: &str, weight: u64) {
        self.buffer().add(sketch, item, weight, Kind::Insert);
    }

    /// Takes weight from an item.
    pub fn delete(&self, sketch: &str, item: &str, weight: u64) {
        self.buffer().add(sketch, item, weight, Kind::Delete);
    }

    /// Inserts an item now, and deletes it when the result is dropped.
    pub fn open(&self, sketch: &str, item: &str, weight: u64) -> Opened {
        let is_inserted = self.buffer().add(sketch, item, weight, Kind::Open);
        Opened(is_inserted.then(|| (self.clone(), sketch.into(), item.into(), weight)))
    }

    /// Keeps a sketch alive until `ttl` after this client ends, and returns the sketch's name.
    /// Its algorithm should be `live`.
    pub fn process_sketch(&self, prefix: &str, ttl: Duration, spec: &Spec) -> String {
        let ttl = Period::from_ms(ttl.as_millis().clamp(1000, u32::MAX.into()) as i64);
        self.0.sender.add_process_sketch(prefix, Spec { ttl: Some(ttl), ..spec.clone() })
    }

    /// Waits until every event so far is saved or dropped. Returns false if the time ran out.
    pub fn flush(&self, timeout: Duration) -> bool {
        self.buffer().flush(timeout)
    }

    /// Flushes for up to the options' `close_timeout`. Events that remain or come later are dropped.
    pub fn close(&self) {
        self.0.close();
    }

    /// What has become of the events.
    pub fn stats(&self) -> Stats {
        self.buffer().stats()
    }

    /// Creates a sketch. Returns false if it already existed.
    pub fn create(&self, sketch: &str, spec: &Spec) -> Result<bool, Error> {
        self.connection().create(sketch, spec)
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
        self.connection().post(&source.into().path("query", Vec::new()), items, None)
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
