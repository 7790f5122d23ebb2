//! A client of the server. Writes are buffered and sent by a thread of their own. They never
//! block, and never fail for the server's sake.
//!
//! ```no_run
//! use topkd::client::{Client, Options};
//!
//! let client = Client::new("http://localhost:7755", Options::default())?;
//! client.insert("pages", "/home", 1);
//! client.flush(std::time::Duration::from_secs(10));
//! println!("{:?}", client.top("pages", 10)?.items);
//! # Ok::<(), topkd::client::Error>(())
//! ```

mod buffer;
mod layer;
mod reads;
mod sender;
mod transport;

use std::sync::Arc;
use std::time::Duration;

pub use self::buffer::Stats;
use self::buffer::{Buffer, Kind};
pub use self::layer::{CountRequests, CountRequestsLayer};
pub use self::reads::Source;
use self::sender::{Created, Sender};
pub use self::transport::Error;
use self::transport::{Transport, sketch_path};
use crate::sketch::{Period, Spec};

/// How a [`Client`] connects and buffers.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The bearer token.
    pub token: Option<String>,
    /// PEM certificates to trust, in place of the public authorities.
    pub ca_pem: Option<Vec<u8>>,
    /// Of one request. The default is ten seconds.
    pub timeout: Duration,
    /// The default is one second.
    pub flush_interval: Duration,
    /// The default is 16 MiB.
    pub max_buffer_bytes: usize,
    /// How long closing waits for a flush. The default is five seconds.
    pub close_timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        let [timeout, flush_interval, close_timeout] = [10, 1, 5].map(Duration::from_secs);
        Self {
            token: None,
            ca_pem: None,
            timeout,
            flush_interval,
            max_buffer_bytes: 16 << 20,
            close_timeout,
        }
    }
}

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
            client.buffer().add(sketch, item, *weight, Kind::Leave);
        }
    }
}

impl Client {
    /// It does not ask the server, so it fails only for a malformed URL or certificate.
    pub fn new(url: &str, options: Options) -> Result<Self, Error> {
        let sender = Sender::start(Transport::new(url, &options)?, &options)?;
        Ok(Self(Arc::new(Inner { sender, close_timeout: options.close_timeout })))
    }

    fn buffer(&self) -> &Buffer {
        &self.0.sender.buffer
    }

    /// Adds weight to an item.
    pub fn insert(&self, sketch: &str, item: &str, weight: u64) {
        self.buffer().add(sketch, item, weight, Kind::Insert);
    }

    /// Takes weight from an item.
    pub fn delete(&self, sketch: &str, item: &str, weight: u64) {
        self.buffer().add(sketch, item, weight, Kind::Delete);
    }

    /// An insert now, and its delete when the result is dropped.
    pub fn open(&self, sketch: &str, item: &str, weight: u64) -> Opened {
        let is_inserted = self.buffer().add(sketch, item, weight, Kind::Open);
        Opened(is_inserted.then(|| (self.clone(), sketch.into(), item.into(), weight)))
    }

    /// The name of a sketch that lasts until `ttl` after this client ends. Its spec should be `live`.
    pub fn process_sketch(&self, prefix: &str, ttl: Duration, spec: &Spec) -> String {
        let ttl = Period::from_ms(ttl.as_millis().clamp(1000, u32::MAX.into()) as i64);
        self.0.sender.own_sketch(prefix, Spec { ttl: Some(ttl), ..spec.clone() })
    }

    /// Waits until every event so far is saved or dropped. False if the time ran out.
    pub fn flush(&self, timeout: Duration) -> bool {
        self.buffer().flush(timeout)
    }

    /// Flushes, and drops whatever is left after the options' `close_timeout`, or comes later.
    pub fn close(&self) {
        self.0.close();
    }

    /// What has become of the events.
    pub fn stats(&self) -> Stats {
        self.buffer().stats()
    }

    /// Makes a sketch. False if it was there.
    pub fn create(&self, sketch: &str, spec: &Spec) -> Result<bool, Error> {
        Ok(self
            .0
            .sender
            .transport
            .call::<Created>("PUT", &sketch_path(sketch), Some(spec), None)?
            .created)
    }
}
