//! The settings that a reload replaces.

use super::access::{Access, Token};
use super::names::Templates;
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

    /// Whether anyone may do anything.
    pub(crate) fn is_open(&self) -> bool {
        self.access.is_open()
    }
}
