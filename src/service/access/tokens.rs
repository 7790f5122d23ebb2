//! Bearer tokens, with their scopes and name prefixes.

use std::fmt;
use std::sync::Arc;

use ring::digest::{Digest, SHA256, digest};
use serde::Deserialize;
use subtle::ConstantTimeEq;

use crate::error::{Code, Result};

/// Each scope includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Scope {
    Read,
    Write,
    Admin,
}

/// Text that no log line or error message shows.
#[derive(Clone)]
pub(crate) struct Secret(pub(crate) String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        // serde's own message would quote the secret.
        let hidden = |_| serde::de::Error::custom("a secret must be a quoted string");
        String::deserialize(from).map(Self).map_err(hidden)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Token {
    pub(crate) secret: Secret,
    pub(crate) scope: Scope,
    /// The prefixes of the names that it covers. Without them, it covers every name.
    pub(crate) prefixes: Option<Vec<String>>,
    /// Whether the sketches that it creates must have their templates' specs.
    #[serde(default)]
    pub(crate) templates_only: bool,
}

/// What a token allows.
#[derive(Debug)]
pub(crate) struct Permissions {
    pub(crate) scope: Scope,
    pub(crate) templates_only: bool,
    prefixes: Vec<String>,
}

impl Permissions {
    fn new(scope: Scope, prefixes: Option<Vec<String>>, templates_only: bool) -> Arc<Self> {
        Arc::new(Self {
            scope,
            templates_only,
            prefixes: prefixes.unwrap_or_else(|| vec![String::new()]),
        })
    }

    fn describe(&self) -> String {
        format!("{} {} {}", self.scope as u8, self.templates_only, self.prefixes.join(" "))
    }

    pub(crate) fn covers(&self, name: &str) -> bool {
        self.prefixes.iter().any(|prefix| name.starts_with(prefix))
    }

    /// The names under `asked` that the token covers, as sorted, disjoint prefixes.
    pub(crate) fn narrow(&self, asked: &[String]) -> Vec<String> {
        let covered = asked.iter().filter(|asked| self.covers(asked));
        let within =
            self.prefixes.iter().filter(|own| asked.iter().any(|asked| own.starts_with(asked)));
        let mut prefixes: Vec<String> = covered.chain(within).cloned().collect();
        prefixes.sort_unstable();
        prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter.as_str()));
        prefixes
    }
}

pub(crate) struct Authenticator {
    /// The secrets are kept as hashes, so the time to compare them does not reveal their length.
    tokens: Vec<(Digest, Arc<Permissions>)>,
    /// What a request may do when no token is configured.
    everyone: Arc<Permissions>,
}

impl Authenticator {
    pub(crate) fn new(tokens: &[Token]) -> Self {
        let hashed = |token: &Token| {
            (
                digest(&SHA256, token.secret.0.as_bytes()),
                Permissions::new(token.scope, token.prefixes.clone(), token.templates_only),
            )
        };
        Self {
            tokens: tokens.iter().map(hashed).collect(),
            everyone: Permissions::new(Scope::Admin, None, false),
        }
    }

    /// Each token's hash and permissions, in a fixed order.
    pub(crate) fn descriptions(&self) -> Vec<String> {
        let mut tokens: Vec<_> = self
            .tokens
            .iter()
            .map(|(hash, permissions)| format!("{hash:?} {}", permissions.describe()))
            .collect();
        tokens.sort_unstable();
        tokens
    }

    pub(crate) fn is_open(&self) -> bool {
        self.tokens.is_empty()
    }

    pub(crate) fn authenticate(&self, authorization: Option<&[u8]>) -> Result<Arc<Permissions>> {
        if self.is_open() {
            return Ok(self.everyone.clone());
        }
        let secret = authorization
            .and_then(|header| header.split_at_checked("Bearer ".len()))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
            .map(|(_, secret)| secret.trim_ascii())
            .ok_or_else(|| {
                Code::Unauthenticated.because("send a token as \"Authorization: Bearer TOKEN\"")
            })?;
        let offered = digest(&SHA256, secret);
        // Every token is compared, so that the time taken does not reveal which one matched.
        let mut found = None;
        for (known, permissions) in &self.tokens {
            if known.as_ref().ct_eq(offered.as_ref()).into() {
                found = Some(permissions);
            }
        }
        found
            .cloned()
            .ok_or_else(|| Code::Unauthenticated.because("this server does not know the token"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn narrowed_prefixes_cover_each_allowed_name_once() {
        let strings = |texts: &[&str]| texts.iter().map(ToString::to_string).collect::<Vec<_>>();
        let permissions =
            Permissions::new(Scope::Read, Some(strings(&["b.", "a.x", "a.", "c"])), false);
        assert_eq!(permissions.narrow(&strings(&[""])), ["a.", "b.", "c"]);
        assert_eq!(permissions.narrow(&strings(&["a.xy", "b", "b.1"])), ["a.xy", "b."]);
        assert!(permissions.narrow(&strings(&["d"])).is_empty());
    }
}
