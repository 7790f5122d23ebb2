//! What became of the records of some files.

use std::io::{self, Write};
use std::sync::mpsc::Receiver;

use indicatif::HumanCount;

use super::error::Error;
use super::input::in_flags;
use super::reading::{Chunk, Message, Source};
use super::terminal::printable;
use crate::ingest::{Audit, Skips};

/// The most warnings that are kept.
const MAX_WARNINGS: usize = 32;

#[derive(Default)]
pub(super) struct Tally {
    pub(super) events: u64,
    pub(super) late: u64,
    /// Events of a feed that its sketches would not take.
    pub(super) refused: u64,
    pub(super) excess: u64,
    /// Those that an earlier run sent.
    pub(super) earlier: u64,
    pub(super) has_deletes: bool,
    /// Whether to print each warning as it comes, since the end may be far off.
    pub(super) warns_at_once: bool,
    skips: Skips,
    unmatched: u64,
    formats: Vec<String>,
    warnings: Vec<String>,
    nothing_matched: Option<String>,
    unread_time: Option<String>,
}

pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

impl Tally {
    /// Hands each batch to `take`, and notes all else.
    pub(super) fn drain(
        &mut self,
        messages: Receiver<Message>,
        mut take: impl FnMut(&mut Self, &Source, &Chunk) -> Result<(), Error>,
    ) -> Result<(), Error> {
        for message in messages {
            match message {
                Message::Opened(source) if !self.formats.contains(&source.format) => {
                    self.formats.push(source.format.clone())
                }
                Message::Opened(_) => {}
                Message::Batch(source, chunk) => {
                    take(self, &source, &chunk)?;
                    self.unmatched += chunk.decoded.unmatched;
                    self.skip(&source.prefix, chunk.decoded.skips);
                }
                Message::Ended(source, audit) => self.review(&source.prefix, &audit),
                Message::Failed(error) => return Err(error),
                Message::Done => return Ok(()),
            }
        }
        Err(Error::other("the decoder failed"))
    }

    pub(super) fn skip(&mut self, prefix: &str, skips: Skips) {
        if let (None, Some(first)) = (&self.skips.first, &skips.first) {
            self.warn(format!("the first record skipped was {prefix}{first}"));
        }
        self.skips.absorb(skips);
    }

    fn review(&mut self, prefix: &str, audit: &Audit) {
        let placed = |sentence| format!("{prefix}{sentence}");
        audit.warnings().into_iter().for_each(|it| self.warn(placed(it)));
        self.nothing_matched = self.nothing_matched.take().or(audit.nothing_matched().map(placed));
        self.unread_time = self.unread_time.take().or(audit.unread_time().map(placed));
    }

    pub(super) fn warn(&mut self, warning: String) {
        let warning = printable(&in_flags(warning));
        if !self.warnings.contains(&warning) && self.warnings.len() < MAX_WARNINGS {
            if self.warns_at_once {
                let _ = writeln!(io::stderr(), "warning: {warning}");
            }
            self.warnings.push(warning);
        }
    }

    /// Prints the warnings. It fails if there were records, and all were skipped.
    pub(super) fn conclude(&mut self, has_event_clock: impl FnOnce() -> bool) -> Result<(), Error> {
        match (self.nothing_matched.take(), &self.skips.first) {
            (Some(verdict), Some(first)) if self.events + self.earlier == 0 => {
                return Err(Error::other(in_flags(format!(
                    "{verdict} (read as {}; {first})",
                    self.formats()
                ))));
            }
            (verdict, _) => verdict.into_iter().for_each(|it| self.warn(it)),
        }
        self.unread_time
            .take()
            .filter(|_| has_event_clock())
            .into_iter()
            .for_each(|it| self.warn(it));
        for warning in self.warnings.iter().filter(|_| !self.warns_at_once) {
            writeln!(io::stderr(), "warning: {warning}")?;
        }
        Ok(())
    }

    pub(super) fn formats(&self) -> String {
        self.formats.join(", ")
    }

    /// A clause for each count that is not 0.
    pub(super) fn remarks(&self) -> String {
        let clause = |count: u64, words: &str| {
            (count > 0).then(|| format!("; {} {words}", HumanCount(count)))
        };
        let is_all_late = self.late > 0 && self.late == self.events;
        let clauses = [
            clause(self.earlier, "sent by an earlier run"),
            clause(self.unmatched, "passed over by a condition"),
            (self.skips.total() > 0).then(|| format!("; skipped {}", self.skips.breakdown())),
            clause(self.refused, "that a sketch would not take"),
            clause(self.late, "too late for the window"),
            is_all_late
                .then(|| " (old events need a fresh window with \"clock\": \"event\")".into()),
            clause(self.excess, "of the deleted weight in excess, with nothing to delete"),
        ];
        clauses.into_iter().flatten().collect()
    }
}
