//! One JSON request to the server, and its error.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ureq::http::Method;

use super::options::Options;
use crate::sketch::Spec;
use crate::transport::{self, Failure, InvalidSetting, JSON, Problem, SEQUENCE, Transport};

/// A rejection by the server, with its `code`. If no reply came, the code is `unreachable` and the
/// status is 0.
#[derive(Debug, Clone, Deserialize, thiserror::Error)]
#[error("{detail} ({code})")]
#[non_exhaustive]
pub struct Error {
    /// The kind of rejection, such as `sketch_not_found`.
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
        let detail = detail.to_string();
        Self { code: code.into(), detail, status: 0, retry_after: Duration::ZERO }
    }

    fn unreachable(cause: impl std::fmt::Display) -> Self {
        Self::new("unreachable", format!("no answer from topkd: {cause}"))
    }

    /// Whether the error is transient, so that the same request may succeed later.
    pub fn may_pass(&self) -> bool {
        self.status == 0 || transport::is_transient(self.status)
    }
}

pub(super) struct Connection(Transport);

impl Connection {
    pub(super) fn new(url: &str, options: &Options) -> Result<Self, Error> {
        let config =
            ureq::Agent::config_builder().proxy(None).timeout_global(Some(options.timeout));
        let transport =
            Transport::new(url, options.token.as_deref(), options.ca_pem.as_deref(), config);
        transport.map(Self).map_err(|setting| {
            let detail = match setting {
                InvalidSetting::Url => "the URL must look like http://host:7755",
                InvalidSetting::Token => "the token holds a control character",
                InvalidSetting::Certificates => "ca_pem holds no PEM certificate",
            };
            Error::new("invalid_options", detail)
        })
    }

    pub(super) fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        self.send(Method::GET, path, &[], &[])
    }

    pub(super) fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &[impl Serialize],
        sequence: Option<&str>,
    ) -> Result<T, Error> {
        let mut headers = vec![JSON];
        headers.extend(sequence.map(|sequence| (SEQUENCE, sequence)));
        self.send(Method::POST, path, &headers, &serde_json::to_vec(body).unwrap_or_default())
    }

    /// Creates a sketch. Returns false if it already existed.
    pub(super) fn create(&self, sketch: &str, spec: &Spec) -> Result<bool, Error> {
        #[derive(Deserialize)]
        struct Reply {
            created: bool,
        }
        let spec = serde_json::to_vec(spec).unwrap_or_default();
        let reply: Reply =
            self.send(Method::PUT, &transport::sketch_path(sketch), &[JSON], &spec)?;
        Ok(reply.created)
    }

    fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<T, Error> {
        match self.0.send(&method, path, headers, body) {
            Ok(reply) => serde_json::from_slice(&reply).map_err(Error::unreachable),
            Err(Failure::NoReply(cause)) => Err(Error::unreachable(cause)),
            Err(Failure::Rejected(Problem { code, detail, status, retry_after, .. })) => {
                Err(Error { code, detail, status, retry_after })
            }
        }
    }
}
