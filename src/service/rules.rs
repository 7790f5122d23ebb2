//! The settings that a reload replaces.

use super::access::{Access, Token};
use super::names::Templates;
use crate::cluster::RulesSummary;
use crate::limits::Quota;

pub(crate) struct Rules {
    pub(super) access: Access,
    pub(super) templates: Templates,
    pub(super) quotas: Vec<Quota>,
}

impl Rules {
    pub(crate) fn new(tokens: &[Token], templates: Templates, quotas: Vec<Quota>) -> Self {
        Self { access: Access::new(tokens), templates, quotas }
    }

    pub(crate) fn summary(&self) -> RulesSummary {
        let Templates { by_pattern, default } = &self.templates;
        let quotas: Vec<_> = self
            .quotas
            .iter()
            .map(|it| (&it.prefix, it.max_memory.map(|size| size.0), it.max_sketches))
            .collect();
        let templates: Vec<_> =
            by_pattern.iter().map(|(pattern, spec)| (pattern, &**spec)).collect();
        RulesSummary {
            tokens: (!self.is_open()).then(|| short_hash(&self.access.descriptions())),
            templates: short_hash(&(templates, &**default)),
            quotas: short_hash(&quotas),
        }
    }

    /// Whether anyone may do anything.
    pub(crate) fn is_open(&self) -> bool {
        self.access.is_open()
    }
}

fn short_hash(value: &impl serde::Serialize) -> u32 {
    xxhash_rust::xxh3::xxh3_64(&serde_json::to_vec(value).unwrap_or_default()) as u32
}
