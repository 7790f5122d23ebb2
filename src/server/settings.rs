//! The settings as the user gave them. One struct serves flags, `TOPKD_*` variables and the TOML
//! file, so the three always have the same names.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

use crate::feeds::FeedConfig;
use crate::limits::Quota;
use crate::service::{Secret, Token, Toplist};
use crate::sketch::{self, Spec};
use crate::storage::Durability;
use crate::wording::without_type_names;

#[derive(Debug, Clone, Default, clap::Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    /// A TOML file of settings; flags and TOPKD_* variables beat it
    #[arg(long, env = "TOPKD_CONFIG", value_name = "FILE")]
    #[serde(skip)]
    pub(crate) config: Option<PathBuf>,
    /// The address for HTTP/1.1, HTTP/2 and gRPC [default: 127.0.0.1:7755]
    #[arg(long, env = "TOPKD_LISTEN", value_name = "ADDR")]
    pub(crate) listen: Option<String>,
    /// Where sketches are stored [default: ./topkd-data]
    #[arg(long, env = "TOPKD_DATA_DIR", value_name = "DIR")]
    pub(crate) data_dir: Option<PathBuf>,
    /// When an acknowledged write is on disk [default: fsync]
    #[arg(long, env = "TOPKD_DURABILITY")]
    pub(crate) durability: Option<Durability>,
    /// Whether a first batch to an unknown name creates the sketch [default: true]
    #[arg(long, env = "TOPKD_AUTO_CREATE", value_name = "BOOL")]
    pub(crate) auto_create: Option<bool>,
    /// The form of log lines [default: text]
    #[arg(long, env = "TOPKD_LOG_FORMAT")]
    pub(crate) log_format: Option<LogFormat>,
    /// The least level that is logged; debug adds a line for each request [default: info]
    #[arg(long, env = "TOPKD_LOG_LEVEL")]
    pub(crate) log_level: Option<LogLevel>,

    /// The most memory to use, as 512MiB [default: half of the machine's or the cgroup's]
    #[arg(long, env = "TOPKD_MAX_MEMORY", value_name = "SIZE", help_heading = "Limits")]
    pub(crate) max_memory: Option<ByteSize>,
    /// The largest batch, after decompression [default: 16MiB]
    #[arg(long, env = "TOPKD_MAX_BODY", value_name = "SIZE", help_heading = "Limits")]
    pub(crate) max_body: Option<ByteSize>,
    /// The largest import, or piece of a restore [default: 256MiB]
    #[arg(long, env = "TOPKD_MAX_IMPORT", value_name = "SIZE", help_heading = "Limits")]
    pub(crate) max_import: Option<ByteSize>,
    /// The most sketches [default: 1000000]
    #[arg(long, env = "TOPKD_MAX_SKETCHES", value_name = "N", help_heading = "Limits")]
    pub(crate) max_sketches: Option<usize>,
    /// The most sketches with series of their own in /metrics [default: 500]
    #[arg(long, env = "TOPKD_MAX_SKETCH_SERIES", value_name = "N", help_heading = "Limits")]
    pub(crate) max_sketch_series: Option<usize>,
    /// The most open connections [default: 10000, or what --max-memory allows]
    #[arg(long, env = "TOPKD_MAX_CONNECTIONS", value_name = "N", help_heading = "Limits")]
    pub(crate) max_connections: Option<usize>,
    /// How long a client may take to send a request, or stay silent [default: 30s]
    #[arg(long, env = "TOPKD_CLIENT_TIMEOUT", value_name = "TIME", help_heading = "Limits")]
    pub(crate) client_timeout: Option<Timeout>,
    /// How long requests in flight get to finish after SIGTERM [default: 5s]
    #[arg(long, env = "TOPKD_DRAIN_TIMEOUT", value_name = "TIME", help_heading = "Limits")]
    pub(crate) drain_timeout: Option<Timeout>,
    /// How long to go on serving after SIGTERM while /readyz fails [default: 0s]
    #[arg(long, env = "TOPKD_SHUTDOWN_DELAY", value_name = "TIME", help_heading = "Limits")]
    pub(crate) shutdown_delay: Option<Delay>,
    /// How long an idempotency key is remembered, up to 30d [default: 24h]
    #[arg(long, env = "TOPKD_KEY_HORIZON", value_name = "TIME", help_heading = "Limits")]
    pub(crate) key_horizon: Option<Retention>,

    /// A bearer token that may do everything; scoped ones go in the file
    #[arg(
        long,
        env = "TOPKD_TOKEN",
        hide_env_values = true,
        value_name = "SECRET",
        help_heading = "Access"
    )]
    pub(crate) token: Option<Secret>,
    /// Serve TLS with this PEM certificate chain
    #[arg(long, env = "TOPKD_TLS_CERT", value_name = "FILE", help_heading = "Access")]
    pub(crate) tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, env = "TOPKD_TLS_KEY", value_name = "FILE", help_heading = "Access")]
    pub(crate) tls_key: Option<PathBuf>,
    /// Host names by which browsers and proxies may reach a server that has no token
    #[arg(
        long,
        env = "TOPKD_ALLOWED_HOSTS",
        value_name = "HOST",
        value_delimiter = ',',
        help_heading = "Access"
    )]
    pub(crate) allowed_hosts: Option<Vec<String>>,

    /// Join a cluster on these NATS servers; a URL may carry user:password@ or token@
    #[arg(
        long,
        env = "TOPKD_NATS",
        hide_env_values = true,
        value_name = "URL[,URL]",
        help_heading = "Cluster"
    )]
    pub(crate) nats: Option<Secret>,
    /// The cluster's name, which starts its subjects and streams [default: topkd]
    #[arg(long, env = "TOPKD_NATS_NAME", value_name = "NAME", help_heading = "Cluster")]
    pub(crate) nats_name: Option<String>,
    /// The partitions of a new cluster, fixed for good [default: 16]
    #[arg(long, env = "TOPKD_NATS_PARTITIONS", value_name = "N", help_heading = "Cluster")]
    pub(crate) nats_partitions: Option<u32>,
    /// The replicas of new streams [default: 3 on a NATS cluster, else 1]
    #[arg(long, env = "TOPKD_NATS_REPLICAS", value_name = "N", help_heading = "Cluster")]
    pub(crate) nats_replicas: Option<usize>,
    /// The JetStream domain, when it lies beyond a leaf node
    #[arg(long, env = "TOPKD_NATS_DOMAIN", value_name = "NAME", help_heading = "Cluster")]
    pub(crate) nats_domain: Option<String>,
    /// The most to keep in JetStream, on each replica [default: what NATS grants]
    #[arg(long, env = "TOPKD_NATS_MAX_STORE", value_name = "SIZE", help_heading = "Cluster")]
    pub(crate) nats_max_store: Option<ByteSize>,
    /// A NATS credentials file
    #[arg(long, env = "TOPKD_NATS_CREDS", value_name = "FILE", help_heading = "Cluster")]
    pub(crate) nats_creds: Option<PathBuf>,
    /// Use TLS to NATS, and trust the certificates in this PEM file
    #[arg(long, env = "TOPKD_NATS_CA_CERT", value_name = "FILE", help_heading = "Cluster")]
    pub(crate) nats_ca_cert: Option<PathBuf>,
    /// The PEM certificate chain to show NATS
    #[arg(long, env = "TOPKD_NATS_CERT", value_name = "FILE", help_heading = "Cluster")]
    pub(crate) nats_cert: Option<PathBuf>,
    /// That certificate's PEM private key
    #[arg(long, env = "TOPKD_NATS_KEY", value_name = "FILE", help_heading = "Cluster")]
    pub(crate) nats_key: Option<PathBuf>,

    #[arg(skip)]
    pub(crate) defaults: Option<Spec>,
    #[arg(skip)]
    pub(crate) templates: Option<Vec<Template>>,
    #[arg(skip)]
    pub(crate) tokens: Option<Vec<Token>>,
    #[arg(skip)]
    pub(crate) quotas: Option<Vec<Quota>>,
    #[arg(skip)]
    pub(crate) feeds: Option<Vec<FeedConfig>>,
    #[arg(skip)]
    pub(crate) toplists: Option<Vec<Toplist>>,
}

impl Settings {
    /// Fills what is unset from the file that `config` names.
    pub(crate) fn with_file(mut self) -> Result<Self, String> {
        let Some(path) = &self.config else { return Ok(self) };
        let file = read(path)
            .map_err(|cause| format!("cannot use --config {}: {cause}", path.display()))?;
        macro_rules! fill {
            ($($name:ident),*) => {
                // The pattern has no `..`, so a setting that is missing from the list fails to
                // compile.
                let Self { $($name),* } = file;
                $(self.$name = self.$name.or($name);)*
            };
        }
        fill!(
            config,
            listen,
            data_dir,
            durability,
            auto_create,
            log_format,
            log_level,
            max_memory,
            max_body,
            max_import,
            max_sketches,
            max_sketch_series,
            max_connections,
            client_timeout,
            drain_timeout,
            shutdown_delay,
            key_horizon,
            token,
            tls_cert,
            tls_key,
            allowed_hosts,
            nats,
            nats_name,
            nats_partitions,
            nats_replicas,
            nats_domain,
            nats_max_store,
            nats_creds,
            nats_ca_cert,
            nats_cert,
            nats_key,
            defaults,
            templates,
            tokens,
            quotas,
            feeds,
            toplists
        );
        Ok(self)
    }

    /// The settings that a reload cannot change, as text that can be compared.
    pub(super) fn restart_only_settings(&self) -> String {
        let rest = Self {
            token: None,
            tokens: None,
            tls_cert: None,
            tls_key: None,
            defaults: None,
            templates: None,
            quotas: None,
            feeds: None,
            toplists: None,
            ..self.clone()
        };
        format!("{rest:?} {}", self.tls_cert.is_some())
    }
}

fn read(path: &Path) -> Result<Settings, String> {
    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    // A byte-order mark overrides the encoding. Windows programs write one, and often UTF-16.
    let (text, encoding, has_errors) = encoding_rs::UTF_8.decode(&bytes);
    if has_errors || text.contains('\0') {
        return Err(format!("it is not valid {}; save it as UTF-8", encoding.name()));
    }
    // The parser's own message quotes the line, which may hold a secret, so the message is rebuilt.
    toml::from_str(&text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let message = without_type_names(error.message());
        let misplaced = message.strip_prefix("invalid type: string ");
        let message = match misplaced.and_then(|rest| rest.rsplit_once(", expected ")) {
            Some((_, expected)) => format!("found a string, expected {expected}"),
            None => message,
        };
        format!("line {}: {message}", before.matches('\n').count() + 1)
    })
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Template {
    #[serde(rename = "match")]
    pub(crate) pattern: String,
    pub(crate) spec: Spec,
}

#[derive(Debug, Clone, Copy, Default, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, Default, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

const DAY_MS: i64 = 24 * 60 * 60 * 1000;

pub(crate) type Timeout = BoundedDuration<1, DAY_MS>;
pub(crate) type Delay = BoundedDuration<0, DAY_MS>;
pub(crate) type Retention = BoundedDuration<1000, { 30 * DAY_MS }>;

/// A duration within limits, such as `30s`.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct BoundedDuration<const MIN_MS: i64, const MAX_MS: i64>(pub(crate) Duration);

impl<const MIN_MS: i64, const MAX_MS: i64> FromStr for BoundedDuration<MIN_MS, MAX_MS> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let ms = if matches!(text, "0" | "0s" | "0ms") {
            Some(0)
        } else {
            sketch::parse_duration_ms(text).ok()
        };
        match ms.filter(|ms| (MIN_MS..=MAX_MS).contains(ms)) {
            Some(ms) => Ok(Self(Duration::from_millis(ms as u64))),
            None => {
                Err(format!("give a time from {MIN_MS}ms to {}h, such as 30s", MAX_MS / 3_600_000))
            }
        }
    }
}

impl<const MIN_MS: i64, const MAX_MS: i64> TryFrom<String> for BoundedDuration<MIN_MS, MAX_MS> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
