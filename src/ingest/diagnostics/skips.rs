//! The records that were skipped, by reason.

use super::error::{Error, Reason};
use super::text::{Diagnostic, diagnostic};

#[derive(Debug, Clone, Default)]
pub(crate) struct Skips {
    by_reason: [u64; Reason::ALL.len()],
    pub(crate) first: Option<Box<Error>>,
}

impl Skips {
    pub(crate) fn of(records: u64, cause: Error) -> Self {
        let mut skips = Self::default();
        skips.add(records, cause);
        skips
    }

    pub(crate) fn add(&mut self, records: u64, cause: Error) {
        self.by_reason[cause.reason.unwrap_or(Reason::Malformed) as usize] += records;
        self.first.get_or_insert_with(|| cause.into());
    }

    pub(crate) fn absorb(&mut self, later: Self) {
        self.by_reason.iter_mut().zip(later.by_reason).for_each(|(sum, more)| *sum += more);
        self.first = self.first.take().or(later.first);
    }

    pub(crate) fn total(&self) -> u64 {
        self.by_reason.iter().sum()
    }

    /// The reasons that occurred, with their counts.
    pub(crate) fn counts(&self) -> impl Iterator<Item = (Reason, u64)> {
        Reason::ALL.iter().copied().zip(self.by_reason).filter(|&(_, count)| count > 0)
    }

    /// The counts in words, as in "2 malformed, 1 with a bad time".
    pub(crate) fn breakdown(&self) -> String {
        let parts = self.counts().map(|(reason, count)| format!("{count} {}", reason.phrase()));
        parts.collect::<Vec<_>>().join(", ")
    }

    /// The breakdown and the first error, if any record was skipped.
    pub(crate) fn summary(&self) -> Option<Diagnostic> {
        let first = self.first.as_ref()?.diagnostic();
        Some(diagnostic!("Skipped {}. The first was {}.", self.breakdown(), first))
    }
}
