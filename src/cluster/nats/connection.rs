//! Connects to NATS, and keeps track of the errors on the connection.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_nats::{Client, ConnectErrorKind, ConnectOptions, Event, ServerAddr, ServerError};
use parking_lot::Mutex;

use super::error::{JoinError, transient};
use crate::limits::Throttle;

pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// For this long after NATS denied us a subject, other failures are blamed on that.
const BLAME_DENIAL_FOR: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct NatsConfig {
    /// Any of them may carry `user:password@` or `token@`.
    pub(crate) urls: Vec<String>,
    /// The prefix of every subject and of every stream's name.
    pub(crate) name: String,
    pub(crate) partitions: Option<u32>,
    pub(crate) replicas: Option<usize>,
    pub(crate) domain: Option<String>,
    /// The most to keep in JetStream, on each replica.
    pub(crate) max_store_bytes: Option<u64>,
    pub(crate) credentials: Option<PathBuf>,
    pub(crate) ca_cert: Option<PathBuf>,
    pub(crate) client_identity: Option<(PathBuf, PathBuf)>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum NatsErrorCause {
    Disconnected,
    NotPermitted,
    SlowConsumer,
    StoreFull,
    Other,
}

impl NatsErrorCause {
    /// Each cause, with its label on the metrics page.
    pub(crate) const ALL: [(Self, &str); 5] = [
        (Self::Disconnected, "disconnected"),
        (Self::NotPermitted, "not_permitted"),
        (Self::SlowConsumer, "slow_consumer"),
        (Self::StoreFull, "store_full"),
        (Self::Other, "other"),
    ];
}

/// Counts and logs the connection's errors.
#[derive(Default)]
pub(crate) struct ConnectionMonitor {
    errors: [(AtomicU64, Throttle); NatsErrorCause::ALL.len()],
    was_disconnected: AtomicBool,
    denial: Mutex<Option<(String, Instant)>>,
}

impl ConnectionMonitor {
    pub(crate) fn count(&self, cause: NatsErrorCause) -> u64 {
        self.errors[cause as usize].0.load(Relaxed)
    }

    pub(super) fn report(&self, cause: NatsErrorCause, line: &str) {
        let (count, throttle) = &self.errors[cause as usize];
        count.fetch_add(1, Relaxed);
        if let Some(more) = throttle.try_log() {
            tracing::warn!(more, "{line}");
        }
    }

    /// Describes the subject that NATS has recently denied to this user, if there is one.
    pub(crate) fn recent_denial(&self) -> Option<String> {
        let (line, denied_at) = self.denial.lock().clone()?;
        (denied_at.elapsed() < BLAME_DENIAL_FOR).then_some(line)
    }

    fn on_event(&self, event: Event) {
        match event {
            Event::Connected if self.was_disconnected.swap(false, Relaxed) => {
                tracing::info!("connected to NATS again")
            }
            Event::Disconnected => {
                self.was_disconnected.store(true, Relaxed);
                self.report(
                    NatsErrorCause::Disconnected,
                    "lost the connection to NATS; reconnecting",
                );
            }
            Event::ServerError(ServerError::Other(text))
                if text.to_lowercase().contains("permissions violation") =>
            {
                let line = format!(
                    "NATS does not permit a subject that topkd needs: {}",
                    text.escape_debug()
                );
                self.report(NatsErrorCause::NotPermitted, &line);
                *self.denial.lock() = Some((line, Instant::now()));
            }
            Event::SlowConsumer(_) | Event::ServerError(ServerError::SlowConsumer(_)) => {
                self.report(
                    NatsErrorCause::SlowConsumer,
                    "messages from NATS came too fast, and some were dropped",
                );
            }
            Event::ServerError(error) => self
                .report(NatsErrorCause::Other, &format!("NATS reports: {:?}", error.to_string())),
            _ => {}
        }
    }
}

/// The second attempt starts with TLS, since a server with `handshake_first` is silent until then.
pub(super) async fn connect(
    config: &NatsConfig,
    node: &str,
    monitor: &Arc<ConnectionMonitor>,
) -> Result<Client, JoinError> {
    let first = match attempt(config, node, monitor, false).await {
        Err(first @ JoinError::Transient(_)) => first,
        outcome => return outcome,
    };
    let wants_tls = config.ca_cert.is_some()
        || config.client_identity.is_some()
        || config.urls.iter().any(|url| url.trim().starts_with("tls://"));
    attempt(config, node, monitor, true).await.map_err(|second| match second {
        JoinError::Permanent(_) if wants_tls => second,
        _ => first,
    })
}

async fn attempt(
    config: &NatsConfig,
    node: &str,
    monitor: &Arc<ConnectionMonitor>,
    is_tls_first: bool,
) -> Result<Client, JoinError> {
    // The parser's message could reveal a password.
    let servers: Result<Vec<ServerAddr>, _> =
        config.urls.iter().map(|url| url.trim().parse()).collect();
    let servers = servers
        .map_err(|_| JoinError::Permanent("a URL must look like nats://host:4222".into()))?;
    let monitor = monitor.clone();
    let mut options = ConnectOptions::new()
        .event_callback(move |event| {
            monitor.on_event(event);
            async {}
        })
        .name(format!("topkd {node}"))
        .ping_interval(Duration::from_secs(1))
        .connection_timeout(REQUEST_TIMEOUT)
        .reconnect_delay_callback(|attempts| Duration::from_millis(50 * attempts.min(10) as u64));
    let unescape =
        |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    options = match servers.iter().find_map(|server| Some((server.username()?, server.password())))
    {
        Some((user, Some(password))) => {
            options.user_and_password(unescape(user), unescape(password))
        }
        Some((token, None)) => options.token(unescape(token)),
        None => options,
    };
    if let Some(path) = &config.credentials {
        let unreadable = |error| {
            JoinError::Permanent(format!("cannot read --nats-creds {}: {error}", path.display()))
        };
        options = options.credentials_file(path).await.map_err(unreadable)?;
    }
    if let Some(path) = &config.ca_cert {
        options = options.add_root_certificates(path.clone()).require_tls(true);
    }
    if let Some((chain, key)) = &config.client_identity {
        options = options.add_client_certificate(chain.clone(), key.clone()).require_tls(true);
    }
    if is_tls_first {
        options = options.tls_first();
    }
    options.connect(servers).await.map_err(|error| match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
            JoinError::Permanent(format!(
                "{error}; check the URL's user and password, or --nats-creds"
            ))
        }
        ConnectErrorKind::Tls => JoinError::Permanent(format!(
            "{error}; check --nats-ca-cert, --nats-cert and --nats-key"
        )),
        _ => transient(error),
    })
}
