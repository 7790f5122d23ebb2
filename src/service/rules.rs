//! The settings that a reload replaces.

use std::collections::BTreeMap;

use super::access::{Access, Token};
use super::made::MadeSketches;
use super::names::Templates;
use super::toplists::Toplists;
use crate::cluster::RulesSummary;
use crate::feeds::Feeds;
use crate::limits::Quota;

pub(crate) struct Rules {
    pub(super) access: Access,
    pub(super) templates: Templates,
    pub(super) quotas: Vec<Quota>,
    pub(super) feeds: Feeds,
    pub(super) toplists: Toplists,
    /// For each feed, what is known of the sketches of each of its counts.
    pub(super) made: BTreeMap<String, Vec<MadeSketches>>,
}

impl Rules {
    pub(crate) fn new(
        tokens: &[Token],
        templates: Templates,
        quotas: Vec<Quota>,
        feeds: Feeds,
        toplists: Toplists,
    ) -> Self {
        let made = feeds.0.iter().map(|(name, feed)| {
            (name.clone(), feed.counts.iter().map(|_| MadeSketches::default()).collect())
        });
        Self {
            access: Access::new(tokens),
            templates,
            quotas,
            made: made.collect(),
            feeds,
            toplists,
        }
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
            feeds: short_hash(&self.feeds.0.values().map(|feed| &feed.config).collect::<Vec<_>>()),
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
