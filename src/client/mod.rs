//! A client of the server. Writes are buffered and sent by a thread of their own. They never
//! block, and they return no error even if the server is down.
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
//!
//! - `layer`: middleware for tower that counts requests.
//! - `api`: the client's methods.
//! - `sender`: the thread that sends the buffered events, and retries.
//! - `connection`: one JSON request to the server, and its error.
//! - `buffer`: the events that wait to be sent.
//! - `options`: the client's settings.
//! - `source`: the sketch or sketches that a read is about.

mod api;
mod buffer;
mod connection;
mod layer;
mod options;
mod sender;
mod source;

pub use self::api::{Client, Opened};
pub use self::buffer::Stats;
pub use self::connection::Error;
pub use self::layer::{CountRequests, CountRequestsLayer};
pub use self::options::Options;
pub use self::source::Source;
