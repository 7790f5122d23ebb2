//! Lets `benches/` time the decoder, which is otherwise private.

use crate::ingest::{self, Direction, Options};
use crate::sketch::Batch;

/// Decodes a write's body by its query string, as the server does.
pub fn decode(body: &[u8], query: &str) -> Result<Batch, String> {
    let mut options = Options::new(Direction::Both, None);
    for (key, value) in form_urlencoded::parse(query.as_bytes()) {
        options.set(&key, &value).map_err(|error| error.to_string())?;
    }
    ingest::decode(body, &options).map(|it| it.batch).map_err(|error| error.to_string())
}
