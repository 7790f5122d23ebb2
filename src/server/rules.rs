//! Validates the settings that a reload can change, and builds the service's rules from them.

use std::collections::HashSet;
use std::sync::Arc;

use super::settings::Settings;
use crate::feeds::Feeds;
use crate::ingest::is_name_prefix;
use crate::limits::Quota;
use crate::service::{Rules, Scope, Templates, Token, Toplists};
use crate::sketch::Spec;

const MAX_QUOTAS: usize = 1000;

pub(super) fn check(settings: &Settings) -> Result<Rules, String> {
    let resolve = |spec: &Spec, place: &str| {
        let plan = spec.plan().map_err(|error| format!("{place}: {error}"))?;
        Ok::<_, String>(Arc::new(plan.spec))
    };
    let mut by_pattern = Vec::new();
    for template in settings.templates.clone().unwrap_or_default() {
        let place = format!("the template {:?}", template.pattern);
        if template.pattern.is_empty() || !is_name_prefix(&template.pattern.replace('*', "a")) {
            return Err(format!("{place} can match no name; use a name's characters and *"));
        }
        by_pattern.push((template.pattern, resolve(&template.spec, &place)?));
    }
    let default = resolve(&settings.defaults.clone().unwrap_or_default(), "[defaults]")?;

    let mut tokens = settings.tokens.clone().unwrap_or_default();
    tokens.extend(settings.token.clone().map(|secret| Token {
        secret,
        scope: Scope::Admin,
        prefixes: None,
        templates_only: false,
    }));
    check_tokens(&tokens)?;
    let quotas = settings.quotas.clone().unwrap_or_default();
    check_quotas(&quotas)?;
    let feeds = Feeds::new(settings.feeds.clone().unwrap_or_default())?;
    let toplists = Toplists::new(settings.toplists.as_deref().unwrap_or_default())?;
    Ok(Rules::new(&tokens, Templates { by_pattern, default }, quotas, feeds, toplists))
}

fn check_quotas(quotas: &[Quota]) -> Result<(), String> {
    if quotas.len() > MAX_QUOTAS {
        return Err(format!("there may be {MAX_QUOTAS} quotas; let a * stand for the tenant"));
    }
    let mut seen = HashSet::new();
    for Quota { prefix, max_memory, max_sketches } in quotas {
        let problem = if !is_name_prefix(&prefix.replace('*', "a")) || prefix.contains("**") {
            "can match no name; use a name's characters and single *"
        } else if max_memory.is_none() && max_sketches.is_none() {
            "limits nothing; give max_memory or max_sketches"
        } else if !seen.insert(prefix) {
            "is given twice"
        } else {
            continue;
        };
        return Err(format!("the quota {prefix:?} {problem}"));
    }
    Ok(())
}

fn check_tokens(tokens: &[Token]) -> Result<(), String> {
    let mut seen = HashSet::new();
    for token in tokens {
        let secret = &token.secret.0;
        // An empty environment variable must not silently leave the server open.
        if secret.is_empty() || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(
                "a token must be one or more visible ASCII characters, without spaces".into()
            );
        }
        if token.templates_only && token.scope != Scope::Write {
            return Err("templates_only is for a token whose scope is write".into());
        }
        if !seen.insert(secret) {
            return Err("two tokens have the same secret; give each its own, and check whether \
                        TOPKD_TOKEN repeats one from the file"
                .into());
        }
        if let Some(prefix) = token.prefixes.iter().flatten().find(|prefix| !is_name_prefix(prefix))
        {
            return Err(format!(
                "no name starts with the token prefix {prefix:?}; write it without *"
            ));
        }
    }
    Ok(())
}
