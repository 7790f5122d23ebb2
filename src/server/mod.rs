//! Puts the parts together: configuration, the listener, start and stop.
//!
//! - `lifecycle`: starts the server, runs it, and stops it.
//! - `reload`: reloads the configuration on SIGHUP.
//! - `config`, `connection`: the settings, checked and with their defaults; accepts connections,
//!   and hands each request to HTTP or gRPC.
//! - `logging`, `rules`: log lines on standard error; checks the settings that a reload can change.
//! - `settings`: the flags, variables and TOML file, as given.
//! - `eager`, `socket`, `tls`: poll a connection again at once; send a short reply in one write;
//!   load the certificate.
//! - `allocator`, `host`, `signals`: return freed memory; the machine's name and memory; the
//!   signals that stop and reload the server.

mod allocator;
mod config;
mod connection;
mod eager;
pub(crate) mod host;
mod lifecycle;
mod logging;
mod reload;
mod rules;
mod settings;
mod signals;
mod socket;
mod tls;

pub(crate) use self::config::Config;
pub(crate) use self::lifecycle::run;
pub(crate) use self::settings::Settings;
pub(crate) use self::signals::StopSignals;
