//! The connection to NATS, and the streams and bucket that a cluster keeps there.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use async_nats::jetstream::stream::{self, LastRawMessageErrorKind, Stream};
use async_nats::jetstream::{self, kv};
use async_nats::{Client, ConnectErrorKind, ConnectOptions, ServerAddr};
use bytes::Bytes;

use super::layout::Layout;
use super::obstacle::{Obstacle, passing};
use crate::error::{Code, Error, Result};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// How long NATS may take to come up, as when everything starts at once.
const START_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub(crate) struct NatsConfig {
    /// Any of them may carry `user:password@` or `token@`.
    pub(crate) urls: Vec<String>,
    /// Starts every subject and stream name.
    pub(crate) name: String,
    pub(crate) partitions: Option<u32>,
    pub(crate) replicas: Option<usize>,
    pub(crate) credentials: Option<PathBuf>,
    pub(crate) ca_cert: Option<PathBuf>,
    pub(crate) client_identity: Option<(PathBuf, PathBuf)>,
}

pub(super) struct Nats {
    pub(super) client: Client,
    pub(super) jetstream: jetstream::Context,
    pub(super) leases: kv::Store,
    pub(super) logs: Vec<Stream>,
    pub(super) checkpoints: Stream,
    pub(super) layout: Layout,
    name: String,
}

pub(super) fn unavailable(cause: impl Display) -> Error {
    Code::Unavailable.because(format!("NATS did not answer as it should: {cause}"))
}

impl Nats {
    pub(super) async fn connect(config: &NatsConfig, node: &str) -> Result<Self, String> {
        let started = Instant::now();
        loop {
            match Self::set_up(config, node).await {
                Ok(nats) => return Ok(nats),
                Err(Obstacle::Passing(cause)) if started.elapsed() < START_TIMEOUT => {
                    tracing::warn!(cause, "waiting for NATS with JetStream");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
                Err(Obstacle::Passing(cause) | Obstacle::Lasting(cause)) => {
                    return Err(format!("cannot use --nats: {cause}"));
                }
            }
        }
    }

    async fn set_up(config: &NatsConfig, node: &str) -> Result<Self, Obstacle> {
        let client = connect(config, node).await?;
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(REQUEST_TIMEOUT);
        let is_clustered = client.server_info().cluster.is_some();
        let num_replicas = config.replicas.unwrap_or(if is_clustered { 3 } else { 1 });
        let name = &config.name;

        let bucket = format!("{name}_leases");
        let leases = match jetstream.get_key_value(&bucket).await {
            Ok(leases) => leases,
            Err(_) => {
                let wanted = kv::Config { bucket, history: 1, num_replicas, ..Default::default() };
                jetstream.create_key_value(wanted).await.map_err(passing)?
            }
        };
        let layout = Layout::agree(&leases, config.partitions).await?;
        let stream = async |suffix: String, subject: String| {
            let wanted = stream::Config {
                name: format!("{name}_{suffix}"),
                subjects: vec![format!("{name}.{subject}")],
                num_replicas,
                allow_direct: true,
                // At a limit, refuse the new rather than forget the old.
                discard: stream::DiscardPolicy::New,
                ..Default::default()
            };
            jetstream.get_or_create_stream(wanted).await.map_err(passing)
        };
        let logs = (0..layout.partitions)
            .map(|partition| stream(format!("log_{partition}"), format!("log.{partition}")));
        let logs = futures_util::future::try_join_all(logs).await?;
        let checkpoints = stream("checkpoints".into(), "checkpoint.>".into()).await?;
        Ok(Self { client, jetstream, leases, logs, checkpoints, layout, name: name.clone() })
    }

    pub(super) fn subject(&self, rest: impl Display) -> String {
        format!("{}.{rest}", self.name)
    }

    /// The most payload to put in one message, with room for its headers.
    pub(super) fn piece_bytes(&self) -> usize {
        (self.client.max_payload() / 2).clamp(256, 512 << 10)
    }
}

/// The first message on `subject` from `sequence` on, with its sequence.
pub(super) async fn fetch(
    stream: &Stream,
    subject: &str,
    sequence: u64,
) -> Result<Option<(u64, Bytes)>> {
    // Any replica can give a message, but only the leader can say that there is none.
    let direct = stream.direct_get_builder().sequence(sequence).next_by_subject(subject);
    if let Ok(message) = direct.send().await {
        return Ok(Some((message.sequence, message.payload)));
    }
    match stream.raw_message_builder().sequence(sequence).next_by_subject(subject).send().await {
        Ok(message) => Ok(Some((message.sequence, message.payload))),
        Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
        Err(error) => Err(unavailable(error)),
    }
}

async fn connect(config: &NatsConfig, node: &str) -> Result<Client, Obstacle> {
    // The parser's message could repeat a password.
    let servers: Result<Vec<ServerAddr>, _> =
        config.urls.iter().map(|url| url.trim().parse()).collect();
    let servers =
        servers.map_err(|_| Obstacle::Lasting("a URL must look like nats://host:4222".into()))?;
    let mut options = ConnectOptions::new()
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
            Obstacle::Lasting(format!("cannot read --nats-creds {}: {error}", path.display()))
        };
        options = options.credentials_file(path).await.map_err(unreadable)?;
    }
    if let Some(path) = &config.ca_cert {
        options = options.add_root_certificates(path.clone()).require_tls(true);
    }
    if let Some((chain, key)) = &config.client_identity {
        options = options.add_client_certificate(chain.clone(), key.clone()).require_tls(true);
    }
    options.connect(servers).await.map_err(|error| match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
            Obstacle::Lasting(format!(
                "{error}; check the URL's user and password, or --nats-creds"
            ))
        }
        ConnectErrorKind::Tls => {
            Obstacle::Lasting(format!("{error}; check --nats-ca-cert, --nats-cert and --nats-key"))
        }
        _ => passing(error),
    })
}
