//! The HTTP client of the commands that talk to a server.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use ring::rand::{SecureRandom, SystemRandom};
use serde::de::DeserializeOwned;
use ureq::http::{self, HeaderValue, Method, StatusCode, Uri, header};
use ureq::tls::{PemItem, RootCerts, TlsConfig};

use super::error::{Error, Problem};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

/// How to reach the server.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct ClientArgs {
    /// The server
    #[arg(long, env = "TOPKD_URL", default_value = "http://127.0.0.1:7755")]
    pub(crate) url: String,
    /// The bearer token
    #[arg(long, env = "TOPKD_TOKEN", hide_env_values = true, value_name = "SECRET")]
    pub(crate) token: Option<String>,
    /// Trust the certificates in this PEM file, in place of the public authorities
    #[arg(long, env = "TOPKD_CA_CERT", value_name = "FILE")]
    pub(crate) ca_cert: Option<PathBuf>,
    /// Give up on a request after retrying it for this long
    #[arg(long, default_value_t = 60, value_name = "SECONDS")]
    pub(crate) retry_for: u32,
}

pub(crate) struct Client {
    agent: ureq::Agent,
    base_url: String,
    authorization: Option<HeaderValue>,
    retry_for: Duration,
    /// Until then, a refused connection is more likely a wrong address than a restart.
    has_connected: AtomicBool,
}

impl Client {
    pub(crate) fn new(args: &ClientArgs) -> Result<Self, Error> {
        #[allow(deprecated, reason = "ring builds with a C compiler alone")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider);
        if let Some(path) = &args.ca_cert {
            tls = tls.root_certs(read_certificates(path)?);
        }
        let (base_url, is_loopback) = check_url(&args.url)?;
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(ureq::Proxy::try_from_env().filter(|_| !is_loopback))
            .user_agent(concat!("topkd/", env!("CARGO_PKG_VERSION")))
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_per_read(Some(SILENCE_TIMEOUT))
            .timeout_per_write(Some(SILENCE_TIMEOUT))
            .tls_config(tls.build())
            .build();
        let token = args.token.as_deref().filter(|token| !token.is_empty());
        Ok(Self {
            agent: config.new_agent(),
            base_url,
            authorization: token.map(bearer).transpose()?,
            retry_for: Duration::from_secs(args.retry_for.into()),
            has_connected: AtomicBool::new(false),
        })
    }

    /// `path` starts with a slash and is already escaped; see [`sketch_path`].
    pub(crate) fn get(&self, path: &str) -> Result<Vec<u8>, Error> {
        self.send(Method::GET, path, &[], &[])
    }

    pub(crate) fn put(
        &self,
        path: &str,
        content_type: &str,
        body: &[u8],
    ) -> Result<Vec<u8>, Error> {
        self.send(Method::PUT, path, &[("content-type", content_type)], body)
    }

    pub(crate) fn patch(&self, path: &str, json: &[u8]) -> Result<Vec<u8>, Error> {
        self.send(Method::PATCH, path, &[("content-type", "application/json")], json)
    }

    /// Posts under a fresh idempotency key, so that a retry is not applied twice.
    pub(crate) fn post(
        &self,
        path: &str,
        content_type: &str,
        body: &[u8],
    ) -> Result<Vec<u8>, Error> {
        self.post_with(path, &[("content-type", content_type)], body)
    }

    pub(crate) fn post_with(
        &self,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let key = random_key()?;
        self.send(Method::POST, path, &[headers, &[("idempotency-key", &key)]].concat(), body)
    }

    /// Sends a request that is safe to repeat, until it is answered for good.
    pub(crate) fn send(
        &self,
        method: Method,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Vec<u8>, Error> {
        let (started, mut backoff) = (Instant::now(), FIRST_PAUSE);
        loop {
            let (error, asked_pause) = match self.attempt(&method, path, headers, body) {
                Ok(answer) if answer.status().is_success() => return Ok(answer.into_body()),
                Ok(answer) if is_transient(answer.status()) => {
                    (problem(&answer).into(), retry_after(&answer))
                }
                Ok(answer) if answer.status() == 401 && self.authorization.is_none() => {
                    let detail = "the server needs a token; give --token or set TOPKD_TOKEN".into();
                    return Err(Problem { detail, ..problem(&answer) }.into());
                }
                Ok(answer) => return Err(problem(&answer).into()),
                Err(error) if self.may_pass(&error) => (self.unreachable(&error, true), None),
                Err(error) => return Err(self.unreachable(&error, backoff > FIRST_PAUSE)),
            };
            // Jitter keeps many clients from coming back at once.
            let pause = asked_pause.unwrap_or_default() + backoff.mul_f64(0.5 + fastrand::f64());
            if started.elapsed() + pause > self.retry_for {
                return Err(error);
            }
            std::thread::sleep(pause);
            backoff = LONGEST_PAUSE.min(2 * backoff);
        }
    }

    fn attempt(
        &self,
        method: &Method,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<http::Response<Vec<u8>>, ureq::Error> {
        let mut request =
            http::Request::builder().method(method).uri(format!("{}{path}", self.base_url));
        for &(name, value) in headers {
            request = request.header(name, value);
        }
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let answer = match *method {
            Method::GET | Method::DELETE => self.agent.run(request.body(())?),
            _ => self.agent.run(request.body(body)?),
        }?;
        self.has_connected.store(true, Ordering::Relaxed);
        let (head, body) = answer.into_parts();
        Ok(http::Response::from_parts(head, body.into_with_config().read_to_vec()?))
    }

    fn may_pass(&self, error: &ureq::Error) -> bool {
        let has_connected = self.has_connected.load(Ordering::Relaxed);
        match error {
            ureq::Error::Io(error) => match error.kind() {
                io::ErrorKind::ConnectionReset
                | io::ErrorKind::ConnectionAborted
                | io::ErrorKind::BrokenPipe
                | io::ErrorKind::UnexpectedEof => true,
                _ => has_connected,
            },
            ureq::Error::Timeout(ureq::Timeout::Connect) => has_connected,
            ureq::Error::Timeout(_) => true,
            _ => has_connected,
        }
    }

    fn unreachable(&self, error: &ureq::Error, maybe_received: bool) -> Error {
        let cause = match error {
            ureq::Error::Io(error) => error.to_string(),
            other => other.to_string(),
        };
        let remedy = if cause.contains("CaUsedAsEndEntity") {
            "the server's own certificate must not be an authority's; make it with CA:FALSE"
        } else if cause.contains("certificate") {
            "name its authority with --ca-cert"
        } else if cause.contains("HTTP version") || cause.contains("InvalidContentType") {
            "check whether --url should start with http or with https"
        } else {
            "check that `topkd serve` is running, and --url"
        };
        let message = format!("no answer from {}: {cause}; {remedy}", self.base_url);
        Error::Unreachable { message, maybe_received }
    }
}

pub(super) fn random_key() -> Result<String, Error> {
    let mut random = [0; 16];
    SystemRandom::new()
        .fill(&mut random)
        .map_err(|_| Error::other("the system gave no randomness for an idempotency key"))?;
    Ok(format!("{:032x}", u128::from_le_bytes(random)))
}

/// Parses the body of an answer.
pub(crate) fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(body)
        .map_err(|error| Error::other(format!("the answer is not topkd's ({error}); check --url")))
}

/// The path of a sketch. Whatever the name holds, it stays one segment.
pub(crate) fn sketch_path(name: &str) -> String {
    let escaped: String = form_urlencoded::byte_serialize(name.as_bytes()).collect();
    format!("/v1/sketches/{}", escaped.replace('+', "%20").replace("%3A", ":"))
}

/// The URL without a final slash, and whether it names this machine.
fn check_url(url: &str) -> Result<(String, bool), Error> {
    let scheme = if url.contains("://") { "" } else { "http://" };
    let base_url = format!("{scheme}{}", url.trim_end_matches('/'));
    let uri = base_url.parse::<Uri>().ok().filter(|uri| {
        matches!(uri.scheme_str(), Some("http" | "https")) && !url.contains(['@', '?', '#'])
    });
    let host = uri.as_ref().and_then(Uri::host).ok_or_else(|| {
        Error::other("--url must look like http://host:7755, with no user, password or query")
    })?;
    let address = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>();
    let is_loopback = host == "localhost" || address.is_ok_and(|address| address.is_loopback());
    Ok((base_url, is_loopback))
}

fn bearer(token: &str) -> Result<HeaderValue, Error> {
    let mut value = HeaderValue::from_str(&format!("Bearer {token}"))
        .map_err(|_| Error::other("the token holds a character that a header cannot carry"))?;
    value.set_sensitive(true);
    Ok(value)
}

fn read_certificates(path: &Path) -> Result<RootCerts, Error> {
    let fault = |cause: &dyn std::fmt::Display| {
        Error::other(format!("cannot use --ca-cert {}: {cause}", path.display()))
    };
    let pem = std::fs::read(path).map_err(|error| fault(&error))?;
    let mut certificates = Vec::new();
    for item in ureq::tls::parse_pem(&pem) {
        if let PemItem::Certificate(certificate) = item.map_err(|error| fault(&error))? {
            certificates.push(certificate);
        }
    }
    if certificates.is_empty() {
        return Err(fault(&"it holds no PEM certificate"));
    }
    Ok(RootCerts::new_with_certs(&certificates))
}

fn is_transient(status: StatusCode) -> bool {
    matches!(status.as_u16(), 408 | 429 | 502 | 503 | 504)
}

fn retry_after(answer: &http::Response<Vec<u8>>) -> Option<Duration> {
    let seconds: u32 = answer.headers().get(header::RETRY_AFTER)?.to_str().ok()?.parse().ok()?;
    Some(Duration::from_secs(seconds.into()))
}

fn problem(answer: &http::Response<Vec<u8>>) -> Problem {
    let status = answer.status();
    let problem = serde_json::from_slice(answer.body()).unwrap_or_else(|_| Problem {
        status: 0,
        code: status.canonical_reason().unwrap_or_default().to_owned(),
        detail: "something other than topkd answered; check --url".to_owned(),
        index: None,
    });
    Problem { status: status.as_u16(), ..problem }
}
