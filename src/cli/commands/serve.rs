//! `topkd serve`: runs the server.

use crate::cli::error::Error;
use crate::server::{self, Config};

pub(crate) use crate::server::Settings as ServeArgs;

/// Serves until SIGTERM or Ctrl-C. `on_ready` gets the base URL.
pub(crate) fn run(args: ServeArgs, on_ready: impl FnOnce(&str)) -> Result<(), Error> {
    Config::new(args).and_then(|config| server::run(config, on_ready)).map_err(Error::Other)
}
