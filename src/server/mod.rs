//! Puts the parts together: configuration, the listener, start and stop.
//!
//! - `lifecycle`: starts the server, runs it, and stops it.
//! - `reload`: reloads the configuration on SIGHUP.
//! - `upkeep`: the work that goes on beside the requests.
//! - `config`: the settings, checked and with their defaults.
//! - `connection`: accepts connections, and hands each request to HTTP or gRPC.
//! - `logging`: writes log lines to standard error.
//! - `rules`: checks the settings that a reload can change.
//! - `settings`: the flags, variables and TOML file, as given.
//! - `socket`: sends a short reply in one write.
//! - `tls`: loads the certificate and its key.
//! - `allocator`: returns freed memory to the system.
//! - `host`: finds the machine's name and memory limit.
//! - `signals`: the signals that stop and reload the server.

mod allocator;
mod config;
mod connection;
pub(crate) mod host;
mod lifecycle;
mod logging;
mod reload;
mod rules;
mod settings;
mod signals;
mod socket;
mod tls;
mod upkeep;

pub(crate) use self::config::Config;
pub(crate) use self::lifecycle::run;
pub(crate) use self::settings::Settings;
pub(crate) use self::signals::StopSignals;
