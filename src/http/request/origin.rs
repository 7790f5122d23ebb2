//! Keeps web pages out of a server that has no token.
//!
//! A browser lets any page POST to any address, and marks the request with the
//! page's `Origin`. A page can also point its own host name at this machine
//! (DNS rebinding), so a name is trusted only if it is configured.

use std::net::IpAddr;

use axum::http::{Request, header};

use crate::error::{Code, Result};
use crate::ingest::quote;

#[derive(Debug)]
pub(crate) struct OriginGuard {
    pub(crate) allowed_hosts: Vec<String>,
    /// On loopback no program has a reason to use an unknown name, so reads are guarded too.
    pub(crate) is_loopback: bool,
}

impl OriginGuard {
    pub(crate) fn check<B>(&self, request: &Request<B>) -> Result<()> {
        let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
        let authority = request.uri().authority().map(|authority| authority.as_str());
        let host = authority.or_else(|| text(header::HOST));
        let origin = text(header::ORIGIN);
        if let Some(origin) = origin {
            let own = origin.split_once("://").map(|(_, authority)| authority);
            let is_same = own.zip(host).is_some_and(|(own, host)| own.eq_ignore_ascii_case(host));
            if !is_same && !own.is_some_and(|own| self.is_allowed(without_port(own))) {
                return Err(Code::ForeignOrigin.because(format!(
                    "a web page at {} may not use this server; set --token, or add its host to --allowed-hosts",
                    quote(origin)
                )));
            }
        }
        match host.map(without_port) {
            Some(host) if (self.is_loopback || origin.is_some()) && !self.is_trusted(host) => {
                Err(Code::ForeignOrigin.because(format!(
                    "this server is not known as {}; set --token, or add the name to --allowed-hosts",
                    quote(host)
                )))
            }
            _ => Ok(()),
        }
    }

    fn is_allowed(&self, host: &str) -> bool {
        self.allowed_hosts.iter().any(|allowed| without_port(allowed).eq_ignore_ascii_case(host))
    }

    /// True for names that a stranger's DNS server cannot point at this machine.
    fn is_trusted(&self, host: &str) -> bool {
        host.parse::<IpAddr>().is_ok()
            || host.rsplit('.').next().is_some_and(|last| last.eq_ignore_ascii_case("localhost"))
            || self.is_allowed(host)
    }
}

fn without_port(authority: &str) -> &str {
    match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next(),
        None => authority.split(':').next(),
    }
    .unwrap_or_default()
}
