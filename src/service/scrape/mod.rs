//! The metrics page. Gauges are read at the time of the scrape, so a series leaves the page when
//! its sketch or its item goes.
//!
//! - `page`: puts the page together.
//! - `feeds`, `server`, `sketches`: each adds the metrics of its subject.
//! - `cluster`: adds the metrics of a cluster's node.
//! - `toplists`: reads the toplists.
//! - `families`: builds metric families sample by sample.

mod cluster;
mod families;
mod feeds;
mod page;
mod server;
mod sketches;
mod toplists;
