//! One request to the server.

use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ureq::http::{Request, Uri};
use ureq::tls::{PemItem, RootCerts, TlsConfig};

use super::Options;

/// A refusal, with topkd's `code`; or no answer, with the code `unreachable` and status 0.
#[derive(Debug, Clone, Deserialize, thiserror::Error)]
#[error("{detail} ({code})")]
#[non_exhaustive]
pub struct Error {
    /// The kind of refusal, such as `sketch_not_found`.
    pub code: String,
    /// The cause and the remedy.
    pub detail: String,
    /// The HTTP status.
    #[serde(skip)]
    pub status: u16,
    #[serde(skip)]
    pub(super) retry_after: Duration,
}

impl Error {
    pub(super) fn new(code: &str, detail: impl ToString) -> Self {
        Self {
            code: code.into(),
            detail: detail.to_string(),
            status: 0,
            retry_after: Duration::ZERO,
        }
    }

    /// Whether the same request may succeed later.
    pub fn may_pass(&self) -> bool {
        matches!(self.status, 0 | 408 | 429 | 500..) && self.status != 507
    }
}

pub(super) fn escape(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}

pub(super) fn sketch_path(name: &str) -> String {
    format!("/v1/sketches/{}", escape(name))
}

pub(super) struct Transport {
    agent: ureq::Agent,
    url: String,
    authorization: Option<String>,
}

impl Transport {
    pub(super) fn new(url: &str, options: &Options) -> Result<Self, Error> {
        if !url.parse::<Uri>().is_ok_and(|uri| matches!(uri.scheme_str(), Some("http" | "https"))) {
            return Err(Error::new("invalid_options", "the URL must look like http://host:7755"));
        }
        let token = options.token.as_deref().map(str::trim);
        if token.is_some_and(|token| token.contains(char::is_control)) {
            return Err(Error::new("invalid_options", "the token holds a control character"));
        }
        #[allow(deprecated, reason = "ring builds with a C compiler alone")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider);
        if let Some(pem) = &options.ca_pem {
            let items = ureq::tls::parse_pem(pem).flatten();
            let roots: Vec<_> = items
                .filter_map(
                    |it| if let PemItem::Certificate(root) = it { Some(root) } else { None },
                )
                .collect();
            if roots.is_empty() {
                return Err(Error::new("invalid_options", "ca_pem holds no PEM certificate"));
            }
            tls = tls.root_certs(RootCerts::new_with_certs(&roots));
        }
        let config =
            ureq::Agent::config_builder().http_status_as_error(false).max_redirects(0).proxy(None);
        Ok(Self {
            agent: config
                .timeout_global(Some(options.timeout))
                .tls_config(tls.build())
                .build()
                .new_agent(),
            url: url.trim_end_matches('/').into(),
            authorization: token.map(|token| format!("Bearer {token}")),
        })
    }

    pub(super) fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        path: &str,
        body: Option<&(impl Serialize + ?Sized)>,
        sequence: Option<&str>,
    ) -> Result<T, Error> {
        let unreachable = |cause: &dyn std::fmt::Display| {
            Error::new("unreachable", format!("no answer from topkd: {cause}"))
        };
        let mut request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        let headers = [
            ("content-type", Some("application/json")),
            ("authorization", self.authorization.as_deref()),
            ("topkd-sequence", sequence),
        ];
        for (name, value) in headers.into_iter().filter_map(|(name, value)| Some((name, value?))) {
            request = request.header(name, value);
        }
        let exchange = || {
            let reply = match body {
                Some(body) => {
                    self.agent.run(request.body(serde_json::to_vec(body).unwrap_or_default())?)
                }
                None => self.agent.run(request.body(())?),
            };
            let (head, body) = reply?.into_parts();
            Ok::<_, ureq::Error>((head, body.into_with_config().read_to_vec()?))
        };
        let (head, text) = exchange().map_err(|cause| unreachable(&cause))?;
        if head.status.is_success() {
            return serde_json::from_slice(&text).map_err(|cause| unreachable(&cause));
        }
        let foreign = |_| {
            Error::new("unknown", format!("something other than topkd answered {}", head.status))
        };
        let seconds = head.headers.get("retry-after").and_then(|it| it.to_str().ok()?.parse().ok());
        let retry_after = Duration::from_secs(seconds.unwrap_or(0));
        Err(Error {
            status: head.status.as_u16(),
            retry_after,
            ..serde_json::from_slice(&text).unwrap_or_else(foreign)
        })
    }
}
